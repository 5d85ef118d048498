import dataclasses
import inspect

import pytest

from nitfstream.frozen import frozen


def define(decorator):
    @decorator
    class Point:
        row: object
        secret: int = dataclasses.field(default=0, repr=False)
        note: str = dataclasses.field(default="", compare=False)

    return Point


def behaviour(cls):
    point = cls(1, 2, "a")
    others = cls(1, 2, "b"), cls(1, 3, "a"), (1, 2), define(frozen)(1, 2, "a")
    with pytest.raises(dataclasses.FrozenInstanceError):
        point.row = 2
    with pytest.raises(TypeError, match="unhashable"):
        hash(cls([]))
    return (
        [(point == other, point != other) for other in others],
        hash(point),
        repr(dataclasses.replace(point, row="x")),
        cls.__match_args__,
        inspect.signature(cls),
    )


def test_a_class_behaves_as_the_standard_library_would_make_it():
    assert behaviour(define(frozen)) == behaviour(define(dataclasses.dataclass(frozen=True)))


def test_a_frozen_dataclass_can_extend_it():
    @dataclasses.dataclass(frozen=True)
    class Pixel(define(frozen)):
        band: int = 0

    assert Pixel(1, band=1) == Pixel(1, band=1) != Pixel(1, band=2)


def test_a_class_keeps_its_own_methods_and_can_ask_for_keywords():
    @frozen(kw_only=True)
    class Password:
        text: str

        def __repr__(self):
            return "hidden"

    assert repr(Password(text="a")) == "hidden"
    with pytest.raises(TypeError, match="positional"):
        Password("a")
