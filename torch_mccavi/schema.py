"""Fill a dataclass from a TOML or JSON table, checking each value against its annotation."""

import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from torch_mccavi.errors import InputError

T = TypeVar("T")

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}

_annotations = cache(get_type_hints)  # a run has a table for each of its spectra


class _MismatchError(Exception):
    pass


def from_table(cls: type[T], table: Mapping[str, Any], where: str, base: T | None = None) -> T:
    """Build `cls` from `table`, whose missing keys come from `base` or the defaults.

    A nested dataclass is a nested table. Errors begin with `where`.
    """
    schema: Any = cls
    known = [field.name for field in fields(schema) if field.init]
    annotations = _annotations(schema)
    values = {}
    for key, value in table.items():
        if key not in known:
            raise InputError(f"{where}: unknown key {key!r}. {_suggestion(key, known, annotations)}")
        try:
            values[key] = _convert(
                value, annotations[key], f"{where} [{key}]", getattr(base or cls, key, None)
            )
        except _MismatchError:
            raise InputError(
                f"{where}: {key} must be {_describe(annotations[key])}, not {value!r:.80}"
            ) from None
    try:
        return cls(**values) if base is None else replace(base, **values)  # type: ignore[type-var]
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _suggestion(key: str, known: list[str], annotations: Mapping[str, Any]) -> str:
    for name in known:
        if is_dataclass(annotations[name]) and key in get_type_hints(annotations[name]):
            return f"It belongs in the [{name}] table."
    close = difflib.get_close_matches(key, known, 1)
    return f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."


def _convert(value: Any, annotation: Any, where: str, base: Any = None) -> Any:
    if type(value) is annotation and value == value:  # the usual case; NaN is refused below
        return value
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        for option in arguments:
            try:
                return _convert(value, option, where, base)
            except _MismatchError:
                continue
    elif origin is Literal:
        for option in arguments:
            if str(option).casefold() == str(value).strip().casefold():
                return option
    elif origin is tuple and isinstance(value, list | tuple):
        kinds = arguments[:1] * len(value) if arguments[-1] is Ellipsis else arguments
        if len(kinds) == len(value):
            return tuple(_convert(item, kind, where) for item, kind in zip(value, kinds, strict=True))
    elif isinstance(annotation, type) and is_dataclass(annotation) and isinstance(value, Mapping):
        return from_table(annotation, value, where, base if isinstance(base, annotation) else None)
    elif annotation in (int, float):
        return _number(value, annotation)
    elif origin is None and isinstance(value, annotation):
        return value
    raise _MismatchError


def _number(value: Any, kind: type) -> int | float:
    if isinstance(value, str) and re.fullmatch(
        r"[+-]?\d{1,19}(\.\d+)?([eE][+-]?\d+)?", text := value.strip()
    ):
        value = int(text) if text.isdecimal() else float(text)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise _MismatchError
    if kind is int and isinstance(value, Integral):
        return int(value)
    try:
        number = float(value)
    except OverflowError:
        raise _MismatchError from None
    if math.isnan(number) or (kind is int and not number.is_integer()):
        raise _MismatchError
    return int(number) if kind is int else number


def _describe(annotation: Any) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Union, UnionType):
        return " or ".join(dict.fromkeys(_describe(option) for option in arguments if option is not NoneType))
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin is tuple:
        count = "" if arguments[-1] is Ellipsis else f" of {len(arguments)}"
        return f"a list{count} (each {_describe(arguments[0])})"
    return _WORDS.get(annotation, "a table")
