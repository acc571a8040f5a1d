"""The language of `where`, parsed into a tree of conditions. selecting.py evaluates the tree.

Trees are hashable, and equal trees admit the same items, so results can be cached under them.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.store import records

MAX_DEPTH = 32
MAX_CONDITIONS = 100_000

COMPARISONS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
OPERATORS = ("$eq", "$ne", *COMPARISONS, "$in", "$nin", "$exists")

_LONGEST_NUMBER = 100
_NUMBER = re.compile(r" *[+-]?(?:([0-9]+)|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?) *")


@dataclass(frozen=True, slots=True)
class Numeric:
    """An operand of $eq or $ne that also equals every text that spells the number, such as "7.0" for 7."""

    number: int | float


# Keys and values are packed as msgpack.


@dataclass(frozen=True, slots=True)
class Exists:
    key: bytes


@dataclass(frozen=True, slots=True)
class OneOf:
    key: bytes
    values: bytes
    """A list."""


@dataclass(frozen=True, slots=True)
class Compare:
    key: bytes
    relation: str
    bound: int | float | str


@dataclass(frozen=True, slots=True)
class Not:
    condition: "Filter"


@dataclass(frozen=True, slots=True)
class All:
    conditions: "tuple[Filter, ...]"


@dataclass(frozen=True, slots=True)
class AnyOf:
    conditions: "tuple[Filter, ...]"


Filter = Exists | OneOf | Compare | Not | All | AnyOf


def number_in(text: str) -> int | float | None:
    """The number that a text spells in decimal, as a CSV file would have it."""
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    return None if match is None else int(text) if match[1] else float(text)


def parse(where: object) -> Filter | None:
    """The conditions of a `where` argument, or None if it has none."""
    if where is None:
        return None
    if not isinstance(where, Mapping):
        raise InvalidTypeError(f"where must be a dict of metadata to match, not {type(where).__name__}.")
    return _Parser().filter(where, 0) if where else None


class _Parser:
    def __init__(self) -> None:
        self._conditions = 0

    def filter(self, where: Mapping[Any, Any], depth: int) -> Filter:
        self._conditions += len(where) or 1
        if depth > MAX_DEPTH or self._conditions > MAX_CONDITIONS:
            raise InvalidValueError(
                f"A filter may have {MAX_CONDITIONS:,} conditions, nested {MAX_DEPTH} deep. "
                "Use $in for a long list of values."
            )
        conditions: list[Filter] = []
        for key, value in where.items():
            if isinstance(value, Mapping) and any(map(_is_operator, value)) and _is_field(key, value):
                conditions += (_condition(key, *entry) for entry in value.items())
            elif key in ("$and", "$or"):
                if not isinstance(value, list | tuple) or not all(isinstance(x, Mapping) for x in value):
                    raise InvalidTypeError(
                        f'{key} takes a list of filters, such as [{{"a": 1}}, {{"b": 2}}].'
                    )
                inner = tuple(self.filter(each, depth + 1) for each in value)
                conditions.append(All(inner) if key == "$and" else AnyOf(inner))
            elif _is_field(key, value):
                conditions.append(_condition(key, "$eq", value))
            elif key in OPERATORS:
                raise InvalidValueError(f'{key} needs a key to apply to, as in {{"year": {{"{key}": ...}}}}.')
            else:
                raise InvalidValueError(
                    f"Filters are combined with $and and $or. There is no operator {key}."
                )
        return conditions[0] if len(conditions) == 1 else All(tuple(conditions))


def _is_operator(key: object) -> bool:
    return isinstance(key, str) and key.startswith("$")


def _is_field(key: object, value: object) -> bool:
    """Metadata may have keys such as "$id". Such a key is an operator only if it is used like one."""
    if not _is_operator(key):
        return True
    if isinstance(value, Mapping):
        return bool(value) and all(name in OPERATORS for name in value)
    holds_filters = isinstance(value, list | tuple) and any(isinstance(each, Mapping) for each in value)
    return key not in OPERATORS and not holds_filters


def _condition(key: object, operator: object, operand: Any) -> Filter:
    packed = records.pack_key(key)
    match operator:
        case "$eq" | "$ne" if isinstance(operand, Numeric):
            equal: Filter = Compare(packed, "==", _bound(operator, operand.number))
            return equal if operator == "$eq" else Not(equal)
        case "$eq" | "$ne":
            equal = OneOf(packed, records.pack_list([operand])[0])
            return equal if operator == "$eq" else Not(equal)
        case "$in" | "$nin":
            among = OneOf(packed, records.pack_list(_listed(operator, operand))[0])
            return among if operator == "$in" else Not(among)
        case "$exists":
            if not isinstance(operand, bool | np.bool_):
                raise InvalidTypeError(f"$exists takes True or False, not {type(operand).__name__}.")
            return Exists(packed) if operand else Not(Exists(packed))
        case str() if operator in COMPARISONS:
            return Compare(packed, COMPARISONS[operator], _bound(operator, operand))
    raise InvalidValueError(
        f"The condition on {key!r} has {operator!r}, which is none of the operators {', '.join(OPERATORS)}. "
        'To match a dict with such a key, write {"$eq": {...}}.'
    )


def _listed(operator: str, operand: Any) -> list[Any]:
    if isinstance(operand, np.ndarray):
        operand = operand.tolist()
    # An iterator would be empty the second time, and shards or a monitor read the filter many times.
    if (
        not isinstance(operand, Iterable)
        or isinstance(operand, str | bytes | Mapping)
        or iter(operand) is operand
    ):
        raise InvalidTypeError(f"{operator} takes a list of values, not {type(operand).__name__}.")
    return list(operand)


def _bound(operator: str, operand: Any) -> int | float | str:
    bound = operand.item() if isinstance(operand, np.number) else operand
    if not isinstance(bound, int | float | str):
        raise InvalidTypeError(f"{operator} takes a number or a str, not {type(operand).__name__}.")
    if isinstance(bound, float) and math.isnan(bound):
        raise InvalidValueError(f"{operator} cannot compare with NaN.")
    if isinstance(bound, int) and abs(bound) >= 10**_LONGEST_NUMBER:
        raise InvalidValueError(f"{operator} takes an integer of at most {_LONGEST_NUMBER} digits.")
    return bound
