"""Frozen dataclasses that are quick to define.

`dataclass` compiles each method of each class whenever its module is imported, which would be the
largest part of a command's start-up. Here it only finds the fields, and the methods are closures.
The tests compare the result with the standard library's own.
"""

import sys
from collections.abc import Callable
from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields, is_dataclass
from inspect import Parameter, Signature
from operator import attrgetter
from typing import Any, TypeVar, dataclass_transform, overload

_T = TypeVar("_T")

# `_find_fields` sets an undocumented flag, so an untested Python gets the standard library's way.
_IS_TESTED = sys.version_info < (3, 15)


@overload
def frozen(cls: type[_T], /) -> type[_T]: ...
@overload
def frozen(*, kw_only: bool) -> Callable[[type[_T]], type[_T]]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[Any] | None = None, /, *, kw_only: bool = False) -> Any:
    """Do what `dataclass(frozen=True)` does, in a tenth of the time."""

    def define(cls: type[Any]) -> type[Any]:
        if not _IS_TESTED:
            return dataclass(cls, frozen=True, kw_only=kw_only)
        _find_fields(cls, kw_only)
        for method in (_initializer(cls), *_other_methods(cls)):
            if vars(cls).get(method.__name__) is None:
                setattr(cls, method.__name__, method)
        return cls

    return define(cls) if cls else define


def _find_fields(cls: type[Any], kw_only: bool) -> None:
    """Make a dataclass with no methods, and flag it as frozen so that frozen ones can extend it."""

    def flag(is_frozen: bool) -> None:
        for each in filter(is_dataclass, cls.__mro__):
            each.__dataclass_params__.frozen = is_frozen  # type: ignore[attr-defined]

    flag(False)  # `dataclass` wants a class and its bases to agree.
    cls.__doc__ = cls.__doc__ or cls.__name__  # Else it works out a signature to put there.
    dataclass(cls, init=False, eq=False, repr=False, kw_only=kw_only)
    flag(True)


def _initializer(cls: type[Any]) -> Callable[..., None]:
    given = [each for each in fields(cls) if each.init]
    parameters = sorted(map(_parameter, given), key=attrgetter("kind"))
    itself = Parameter("self", Parameter.POSITIONAL_OR_KEYWORD)
    signature = Signature([itself, *parameters], return_annotation=None)
    positional = [each.name for each in given if not each.kw_only]
    names = {each.name for each in given}
    required = {each.name for each in parameters if each.default is Parameter.empty}
    defaults = {each.name: each.default for each in given}
    factories = [
        (each.name, each.default_factory)
        for each in fields(cls)
        if each.default_factory is not MISSING
    ]
    # With this many arguments by position, there is nothing to check or to fill in.
    complete = len(given) if len(positional) == len(given) and not factories else None
    post_init = getattr(cls, "__post_init__", None)

    def bound(args: tuple[object, ...], kwargs: dict[str, object]) -> dict[str, object]:
        passed = dict(zip(positional, args), **kwargs) if args else kwargs  # noqa: B905
        if len(passed) < len(args) + len(kwargs) or not required <= passed.keys() <= names:
            try:
                signature.bind(None, *args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{cls.__name__}(): {error}") from None
        values = defaults | passed
        for name, factory in factories:
            if name not in passed:
                values[name] = factory()
        return values

    def __init__(self: object, /, *args: object, **kwargs: object) -> None:
        is_complete = len(args) == complete and not kwargs
        self.__dict__.update(zip(positional, args) if is_complete else bound(args, kwargs))  # noqa: B905
        if post_init:
            self.__post_init__()  # type: ignore[attr-defined]

    __init__.__signature__ = signature  # type: ignore[attr-defined]
    return __init__


def _parameter(each: Field[Any]) -> Parameter:
    kind = Parameter.KEYWORD_ONLY if each.kw_only else Parameter.POSITIONAL_OR_KEYWORD
    no_default = Parameter.empty if each.default_factory is MISSING else ...
    default = no_default if each.default is MISSING else each.default
    return Parameter(each.name, kind, default=default, annotation=each.type)


def _other_methods(cls: type[Any]) -> list[Callable[..., object]]:
    names = {each.name for each in fields(cls)}
    shown = [each.name for each in fields(cls) if each.repr]
    # With the class in it, the key is a tuple even if there is only one field.
    key = attrgetter("__class__", *(each.name for each in fields(cls) if each.compare))

    def __setattr__(self: object, name: str, value: object) -> None:
        if type(self) is cls or name in names:
            raise FrozenInstanceError(f"cannot assign to field {name!r}")
        super(cls, self).__setattr__(name, value)

    def __delattr__(self: object, name: str) -> None:
        if type(self) is cls or name in names:
            raise FrozenInstanceError(f"cannot delete field {name!r}")
        super(cls, self).__delattr__(name)

    def __eq__(self: object, other: object) -> object:
        return key(self) == key(other) if other.__class__ is self.__class__ else NotImplemented

    def __hash__(self: object) -> int:
        return hash(key(self)[1:])

    def __repr__(self: object) -> str:
        values = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return f"{type(self).__qualname__}({values})"

    return [__setattr__, __delattr__, __eq__, __hash__, __repr__]
