"""The results of a search as columns, and the two forms in which users get them."""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import matches
from fpdb.results import Match, Name
from fpdb.store import View, records
from fpdb.store.rows import Numbers

Arrays = dict[str, NDArray[Any]]

_BUILDER = matches.Builder(Match, records.unpack_name, records.unpack_metadata)
_WHOLE_FIELDS = {field for field, hint in Match.__annotations__.items() if hint == int | None}


class Ranking(NamedTuple):
    """The best items of some queries: query after query, and best first."""

    counts: list[int]
    """How many items each query has."""
    items: "array[int] | Numbers"
    columns: "Mapping[str, list[Any] | array[Any]]"
    """For each item its "score", and further fields of its `Match`."""


def as_matches(view: View, ranking: Ranking) -> list[list[Match]]:
    return _BUILDER.build(view.capsule, *ranking)


def as_arrays(view: View, rankings: Sequence[Ranking], fields: Iterable[str]) -> Arrays:
    """For `search_arrays`, from the rankings of consecutive chunks of queries."""
    items = np.concatenate([np.zeros(0, np.int64), *(each.items for each in rankings)])
    names = matches.integer_names(view.capsule, items)
    if names is None:
        names = _name_array(matches.names(view.capsule, items, records.unpack_name))
    arrays = {"query": _queries([count for each in rankings for count in each.counts]), "name": names}
    for field in ("score", *fields):
        pieces = [each.columns.get(field, [None] * len(each.items)) for each in rankings]
        if pieces and all(isinstance(piece, array) for piece in pieces):
            arrays[field] = np.concatenate(pieces)
        else:
            arrays[field] = _field_array(field, [value for piece in pieces for value in piece])
    return arrays


def arrays_of_matches(answers: Sequence[Sequence[Match]], fields: Iterable[str]) -> Arrays:
    """The same, where the matches have been built anyway."""
    found = [match for answer in answers for match in answer]
    arrays = {"query": _queries(list(map(len, answers))), "name": _name_array([each.name for each in found])}
    for field in ("score", *fields):
        arrays[field] = _field_array(field, [getattr(match, field) for match in found])
    return arrays


def _queries(counts: list[int]) -> Numbers:
    return np.repeat(np.arange(len(counts), dtype=np.int64), counts)


def _name_array(names: list[Name]) -> NDArray[Any]:
    fit = all(isinstance(name, int) and -(1 << 63) <= name < 1 << 63 for name in names)
    return np.array(names, np.int64 if fit else object)


def _field_array(field: str, values: list[Any]) -> NDArray[Any]:
    """A missing number is NaN. Values that are not numbers, such as tuples, stay objects."""
    if field in _WHOLE_FIELDS and None not in values:
        return np.array(values, np.int64)
    if all(value is None or isinstance(value, int | float | np.number) for value in values):
        return np.array(values, np.float64)
    return np.fromiter(values, object, len(values))
