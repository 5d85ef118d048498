import copy
import dataclasses
import inspect

import pytest

from nitfstream.frozen import frozen

STANDARD = dataclasses.dataclass(frozen=True)


@pytest.fixture(autouse=True, params=["tested Python", "later Python"])
def python(request, monkeypatch):
    if request.param == "later Python":
        monkeypatch.setattr("nitfstream.frozen._IS_TESTED", False)


def define(decorator):
    @decorator
    class Point:
        row: object
        secret: int = dataclasses.field(default=0, repr=False)
        note: str = dataclasses.field(default="", compare=False)
        band: int = dataclasses.field(default=1, kw_only=True)
        is_first: bool = dataclasses.field(default=False, init=False)

        def __post_init__(self):
            if self.row == 0:
                object.__setattr__(self, "is_first", True)

    return Point


def behaviour(cls):
    point = cls(1, 2, "a")
    others = cls(1, 2, "b"), cls(1, 3, "a"), (1, 2), define(frozen)(1, 2, "a"), copy.copy(point)
    with pytest.raises(dataclasses.FrozenInstanceError):
        point.row = 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        point.column = 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        del point.row
    with pytest.raises(TypeError, match="unhashable"):
        hash(cls([]))
    return (
        [(point == other, point != other) for other in others],
        hash(point),
        repr(dataclasses.replace(point, row="x")),
        dataclasses.asdict(cls(0, band=2)),
        cls.__match_args__,
        inspect.signature(cls),
    )


def test_a_class_behaves_as_the_standard_library_would_make_it():
    assert behaviour(define(frozen)) == behaviour(define(STANDARD))


@pytest.mark.parametrize(
    ("args", "kwargs", "message"),
    [
        ((), {}, "missing .* 'row'"),
        ((1, 2, "a", 3), {}, "positional arguments"),
        ((1,), {"row": 2}, "multiple values for argument 'row'"),
        ((1,), {"column": 2}, "unexpected keyword argument 'column'"),
        ((), {"row": 1, "is_first": True}, "unexpected keyword argument 'is_first'"),
    ],
)
def test_wrong_arguments_are_named(args, kwargs, message):
    with pytest.raises(TypeError, match=f"Point.*{message}"):
        define(frozen)(*args, **kwargs)


def test_each_instance_gets_its_own_default_from_a_factory():
    @frozen
    class Request:
        headers: dict = dataclasses.field(default_factory=dict)

    assert Request().headers == {}
    assert Request().headers is not Request().headers
    assert Request({"a": 1}).headers == Request(headers={"a": 1}).headers == {"a": 1}


@pytest.mark.parametrize("decorator", [frozen, STANDARD])
def test_a_frozen_dataclass_can_extend_it(decorator):
    base = define(frozen)

    @decorator
    class Pixel(base):
        value: int = 0

    assert Pixel(1, value=1) == Pixel(1, 0, "", 1) != Pixel(1, value=2)
    with pytest.raises(TypeError, match="frozen"):
        dataclasses.dataclass(type("Changeable", (base,), {}))


def test_a_plain_subclass_may_have_attributes_of_its_own():
    point = type("Labelled", (define(frozen),), {})(1)
    point.label = "a"
    assert point.label == "a"
    with pytest.raises(dataclasses.FrozenInstanceError):
        point.row = 2


def test_a_class_keeps_its_own_methods_and_can_ask_for_keywords():
    @frozen(kw_only=True)
    class Password:
        text: str

        def __repr__(self):
            return "hidden"

    assert repr(Password(text="a")) == "hidden"
    with pytest.raises(TypeError, match="positional"):
        Password("a")


def test_every_field_may_be_given_by_position():
    @frozen
    class Size:
        rows: int
        cols: int = 1

    assert vars(Size(2, 3)) == {"rows": 2, "cols": 3}
    with pytest.raises(TypeError, match="multiple values"):
        Size(2, 3, cols=4)
