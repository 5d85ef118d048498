"""Frozen dataclasses that are quick to define.

`dataclass` compiles each method of each class whenever its module is imported, which is the largest
part of a command's start-up. The methods that compare, hash and print need no compiling.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform, overload

_T = TypeVar("_T")


@overload
def frozen(cls: type[_T], /) -> type[_T]: ...
@overload
def frozen(*, kw_only: bool) -> Callable[[type[_T]], type[_T]]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[Any] | None = None, /, *, kw_only: bool = False) -> Any:
    """Do what `dataclass(frozen=True)` does, in two thirds of the time."""

    def define(cls: type[Any]) -> type[Any]:
        dataclass(cls, frozen=True, kw_only=kw_only, eq=False, repr=False)
        for method in _methods(cls):
            if vars(cls).get(method.__name__) is None:
                setattr(cls, method.__name__, method)
        return cls

    return define(cls) if cls else define


def _methods(cls: type[Any]) -> list[Callable[..., object]]:
    shown = [each.name for each in fields(cls) if each.repr]
    # With the class in it, the key is a tuple even if there is only one field.
    key = attrgetter("__class__", *(each.name for each in fields(cls) if each.compare))

    def __eq__(self: object, other: object) -> object:
        return key(self) == key(other) if other.__class__ is self.__class__ else NotImplemented

    def __hash__(self: object) -> int:
        return hash(key(self)[1:])

    def __repr__(self: object) -> str:
        values = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__qualname__}({values})"

    return [__eq__, __hash__, __repr__]
