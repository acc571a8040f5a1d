"""The kind `Bits`."""

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import bit_keys, hamming
from fpdb.arguments import whole_number
from fpdb.caching import cached_property
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.kinds.base import Hit, Kind, Tuning
from fpdb.kinds.bits import BITS, DECLARATION, INDEXES, MAX_BITS, MAX_KEY_BITS, forms, planner
from fpdb.kinds.bits.copies import Copies
from fpdb.kinds.bits.indexes import (
    FingerprintHash,
    Index,
    KeyPlan,
    SampleHash,
    WeakBits,
    fitting_index,
    weakest,
)
from fpdb.kinds.declaration import flag, refuse_others
from fpdb.ranking import Ranking
from fpdb.results import Fingerprint, Metadata
from fpdb.store import Keys, Layout, Rows, Size, View
from fpdb.store.rows import Bytes

if TYPE_CHECKING:  # the models take long to import, and most databases are never tuned
    from fpdb.kinds.bits.tuning import Goal

MAX_PROBES = 10**9

_INDEXES: dict[str, type[Index]] = {each.__name__: each for each in (FingerprintHash, SampleHash, WeakBits)}
_KEYS_AT_ONCE = 1 << 21
_WHOLE_KEY = (1 << MAX_KEY_BITS) - 1


class _Queries(NamedTuple):
    fingerprints: Bytes
    max_distance: int | None
    recall: float
    radius: int | None
    reliability: NDArray[np.float64] | None


@dataclass(frozen=True, init=False)
class Bits(Kind):
    """Bit fingerprints of one length, compared by Hamming distance.

    A value is `bytes`, a string of hex digits, an integer, one of imagehash's objects, or an array of packed
    `uint8` or of `bool`. The first bit is the most significant. Many values may also be a 2-D array, or a
    column of numpy, pandas, polars or Arrow.

    Args:
        bits: The length of a fingerprint, from 8 to 65,536.
        index: A `FingerprintHash`, a `SampleHash` or `WeakBits`. By default a fitting one is chosen.

    Raises:
        InvalidValueError: The length is out of its range, or the index does not fit it.
        InvalidTypeError: An argument has the wrong type.
    """

    bits: int
    index: Index
    _plan: KeyPlan = field(repr=False, compare=False)
    _goal: "Goal | None" = field(repr=False, compare=False)

    _declaration = DECLARATION

    def __init__(self, bits: int, index: Index | None = None) -> None:
        bits = whole_number(BITS.name, bits, int(BITS.least), MAX_BITS)
        index = fitting_index(bits) if index is None else index
        if not isinstance(index, Index):
            raise InvalidTypeError(
                f"index must be a FingerprintHash, a SampleHash or WeakBits, not {index!r}."
            )
        vars(self).update(bits=bits, index=index, _plan=index._plan(bits), _goal=None)

    @staticmethod
    def from_int8(array: NDArray[np.int8]) -> NDArray[np.uint8]:
        """Convert embeddings that sentence-transformers made with the precision "binary".

        Args:
            array: One fingerprint or a row for each, in packed bytes from which 128 was subtracted.

        Returns:
            The packed bytes, as `add` and `search` take them.

        Raises:
            InvalidTypeError: The array is not of `int8`.
        """
        return forms.from_int8(array)

    # Settings

    def _settings(self) -> dict[str, Any]:
        sampled = isinstance(self.index, SampleHash)
        return {
            "bits": self.bits,
            "index": type(self.index).__name__,
            "parameters": dataclasses.asdict(self.index),
            "positions": self._plan.positions.astype("<u2").tobytes() if sampled else None,
            "goal": self._goal and self._goal.settings(),
        }

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        bits, index = settings["bits"], _INDEXES[settings["index"]](**settings["parameters"])
        if isinstance(index, SampleHash):
            self = cls(bits)
            positions = np.frombuffer(settings["positions"], "<u2").reshape(index.tables, index.key_bits)
            whole_number("a sampled position", positions.max(), 0, bits - 1)
            widths = np.full(index.tables, index.key_bits, np.int32)
            vars(self).update(index=index, _plan=KeyPlan(positions.astype(np.int32), widths))
            return self
        if not settings["goal"]:
            return cls(bits, index)
        from fpdb.kinds.bits.tuning import Goal

        return cls(bits, index)._aiming(Goal.from_settings(settings["goal"]))

    @classmethod
    def _from_flags(cls, given: Mapping[str, Any], current: Self | None = None) -> Self:
        """All flags but --bits describe the index."""
        parameters = dict(given)
        bits = parameters.pop("bits", current and current.bits)
        if not parameters:
            return current or cls(bits)
        by_name = dict(zip(INDEXES, _INDEXES.values(), strict=True))
        present = type(current.index) if current else FingerprintHash
        name = parameters.pop("index", None) or next(name for name in INDEXES if by_name[name] is present)
        fields = dataclasses.fields(by_name[name])
        refuse_others(parameters, [each.name for each in fields], f"--index {name}")
        if current and by_name[name] is present:
            parameters = dataclasses.asdict(current.index) | parameters
        needed = [each.name for each in fields if each.default is dataclasses.MISSING]
        if missing := ", ".join(flag(each) for each in needed if each not in parameters):
            raise InvalidValueError(
                f"--index {name} also needs {missing}. `fpdb plan --weak-bits` suggests values."
            )
        index = by_name[name](**parameters)
        return current if current and index == current.index else cls(bits, index)

    def _aiming(self, goal: "Goal | None") -> Self:
        kind = copy.copy(self)
        vars(kind).update(_goal=goal if isinstance(self.index, WeakBits) else None)
        return kind

    @property
    def _format(self) -> str:
        return f"{super()._format}/{self.bits}"

    def _describe(self, size: Size) -> dict[str, Any]:
        description = {"bits": self.bits, "index": type(self.index).__name__, "tables": len(self._widths)}
        description |= dataclasses.asdict(self.index)
        if isinstance(self.index, WeakBits):
            description["reserve_bits"] = self.bits - self.index.active_bits
            description |= self._goal.describe(self.index, size.items) if self._goal else {}
        return description

    @cached_property
    def _widths(self) -> tuple[int, ...]:
        return tuple(self._plan.widths.tolist())

    @property
    def _active_bits(self) -> int:
        return self.index.active_bits if isinstance(self.index, WeakBits) else self.bits

    @property
    def _has_disjoint_keys(self) -> bool:
        return not isinstance(self.index, SampleHash)

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        return forms.packed(value, self.bits), {}

    def _extract_many(self, values: Sequence[Any]) -> Rows:
        return Rows.of_matrix(self._matrix(values))

    def _matrix(self, values: Sequence[Any]) -> Bytes:
        if (matrix := forms.in_bulk(values, self.bits)) is not None:
            return matrix
        data = b"".join(
            self.fingerprint(value).data if isinstance(value, Fingerprint) else forms.packed(value, self.bits)
            for value in values
        )
        return np.frombuffer(data, np.uint8).reshape(len(values), forms.width_of(self.bits))

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        forms.validate(fingerprint, self.bits)

    @property
    def _layout(self) -> Layout:
        return Layout(self._widths, prefix=hamming.PREFIX_BYTES if self.bits > hamming.SHORT_BITS else 0)

    @property
    def _index_identity(self) -> object:
        return self._plan.positions.tobytes(), self._widths

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        if fingerprints.width != forms.width_of(self.bits):
            raise InvalidValueError(f"A stored fingerprint does not have {self.bits:,} bits.")
        step = max(_KEYS_AT_ONCE // len(fingerprints), 1)
        for start in range(0, len(self._widths), step):
            positions, widths = (each[start : start + step] for each in self._plan)
            yield from map(Keys, bit_keys.keys(fingerprints.matrix(), positions, widths))

    # Queries

    def _prepare(
        self,
        values: Sequence[Any],
        *,
        max_distance: int | None,
        recall: float,
        radius: int | None,
        reliability: Sequence[Any] | None,
    ) -> _Queries:
        if recall == 0:
            raise InvalidValueError("recall must be above 0.")
        if radius is not None:
            radius = min(radius, MAX_KEY_BITS)
            if (probes := planner.probes(self._widths, len(self._widths) * (radius + 1))) > MAX_PROBES:
                raise InvalidValueError(
                    f"A radius of {radius} is {probes:,} probes a query, and the limit is {MAX_PROBES:,}. "
                    "Leave it out, and the search will scan."
                )
        scores = None
        if reliability is not None:
            if not isinstance(self.index, WeakBits):
                raise InvalidValueError("reliability needs a WeakBits index. Get one with tune or reindex.")
            scores = forms.scores(reliability, self.index.key_bits, self.bits)
        return _Queries(self._matrix(values), max_distance, recall, radius, scores)

    def _bound(self, queries: _Queries) -> int:
        if queries.max_distance is not None:
            return min(queries.max_distance, self._active_bits)
        return self.index.threshold if isinstance(self.index, WeakBits) else self.bits

    def _weak_bits(self, queries: _Queries) -> int | None:
        """How many bits the queries' reliability frees, if that is how they probe."""
        if isinstance(self.index, WeakBits) and queries.reliability is not None:
            return self.index.weak_bits if queries.radius is None and queries.recall < 1 else None
        return None

    def _run(self, view: View, queries: _Queries, k: int | None) -> hamming.Search:
        bits, weak_bits = self._active_bits, self._weak_bits(queries)
        planned = queries.radius is None and weak_bits is None
        caution = planner.caution(bits, queries.recall) if planned else 0
        k = 0 if k is None else min(k, len(view) + 1)
        if planner.reads_little(view, len(queries.fingerprints), len(self._widths)):
            view.reading.expect(scattered=True)
        search = hamming.Search(
            view,
            Copies(view),
            self._plan,
            queries.fingerprints,
            self.bits,
            bits,
            k,
            self._bound(queries),
            caution,
        )
        if planned:
            search.planned(planner.reach(bits, self._widths, self._has_disjoint_keys, queries.recall))
        elif weak_bits is not None and queries.reliability is not None:
            search.probing(weakest(queries.reliability[:, : self._widths[0]], weak_bits), weak_bits)
        else:
            search.probing(np.full(len(queries.fingerprints), _WHOLE_KEY, np.uint64), queries.radius or 0)
        return search

    def _search(self, view: View, queries: _Queries, k: int | None) -> list[list[Hit]]:
        counts, items, distances, scores = self._run(view, queries, k).answers()
        hits = map(Hit, items, scores, ({"distance": each} for each in distances))
        return [list(islice(hits, count)) for count in counts]

    def _ranking(self, view: View, queries: _Queries, k: int | None) -> Ranking:
        counts, items, distances, scores = self._run(view, queries, k).answers()
        return Ranking(counts, items, {"score": scores, "distance": distances})

    def _explain(self, view: View, queries: _Queries, k: int | None) -> dict[str, Any]:
        search = self._run(view, queries, k)
        distances = search.answers()[2]
        bound = distances[-1] if len(distances) == k else self._bound(queries)
        plan: dict[str, Any] = {"postings": None, "candidates": search.candidates, "distance": bound}
        if (weak_bits := self._weak_bits(queries)) is not None:
            assert isinstance(self.index, WeakBits)
            recall = self._goal and self._goal.rates(self.index, view.collection.items).recall
            return plan | {"plan": "weak bits", "probes": 1 << weak_bits, "predicted_recall": recall}
        steps = search.steps if queries.radius is None else len(self._widths) * (queries.radius + 1)
        recall = planner.found_chance(self._active_bits, self._widths, self._has_disjoint_keys, steps, bound)
        if search.scanned or not steps:
            recall = 1
            plan["candidates"] = view.admitted_count
        if queries.radius is None and self._active_bits > hamming.LONG_BITS:
            recall -= planner.allowed_miss(queries.recall)
        return plan | {
            "plan": "scan" if not steps else "probe, then scan" if search.scanned else "probe",
            "radius": (steps - 1) // len(self._widths) if steps else None,
            "probes": planner.probes(self._widths, steps),
            "predicted_recall": recall,
        }

    def _duplicates(
        self, view: View, fingerprints: Rows, *, max_distance: int | None, recall: float
    ) -> list[list[Hit]]:
        """Unless told, or given a threshold by the index, items match within an eighth of their bits."""
        if max_distance is None and not isinstance(self.index, WeakBits):
            max_distance = self.bits // 8
        values: Any = fingerprints.matrix()
        queries = self._prepare(
            values, max_distance=max_distance, recall=recall, radius=None, reliability=None
        )
        return self._search(view, queries, None)

    # Changing settings

    def _with_index(self, index: Any) -> Self:
        return type(self)(self.bits, index) if isinstance(index, Index | None) else super()._with_index(index)

    def _tune(
        self,
        view: View,
        samples: Iterable[Any] | None,
        *,
        recall: float | None,
        false_accept: float | None,
        mismatch: float | None,
        error_rate: float | None,
        auto: bool | None,
    ) -> Tuning:
        """What is not given stays as it was at the last tuning."""
        from fpdb.kinds.bits import tuning

        targets = {"recall": recall, "false_accept": false_accept, "mismatch": mismatch}
        noise = tuning.noise_of(view, self, self.bits, samples, error_rate)
        goal = tuning.revised(self._goal, noise, targets, auto)
        items = view.collection.items
        if auto is False and self._goal and goal == dataclasses.replace(self._goal, auto=False):
            index = self.index  # nothing was asked but to stop retuning
        else:
            index, goal = tuning.solve(goal, self.bits, items)
        figures = [
            goal.figures(each, items) if isinstance(each, WeakBits) else {} for each in (self.index, index)
        ]
        return Tuning(self, type(self)(self.bits, index)._aiming(goal), *figures)

    def _for_size(self, size: Size) -> Self:
        if self._goal is None or not self._goal.is_due(size.items):
            return self
        from fpdb.kinds.bits import tuning

        index, goal = tuning.solve_ahead(self._goal, self.bits, size.items)
        return type(self)(self.bits, index)._aiming(goal)
