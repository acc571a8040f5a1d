"""Sets of tokens, compared by Jaccard similarity."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import minhash as kernel
from fpdb._kernels import tokens
from fpdb._kernels.tokens import TokenError, jaccard
from fpdb.arguments import whole_number
from fpdb.caching import cached_property
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.index import minhash
from fpdb.index.minhash import Channel, Words
from fpdb.kinds.base import Hit, Tuning, check_settings
from fpdb.kinds.minhashed import MAX_KEY_HASHES, MAX_TABLES, MinHashed
from fpdb.kinds.sets import DECLARATION, KEEP_TOKENS, THRESHOLD
from fpdb.kinds.sets.shingling import USUAL_WORDS, Shingles, Shingling
from fpdb.results import Metadata
from fpdb.store import Rows, View
from fpdb.store.rows import Numbers

HASHES = 128  # in a signature; keys are as long as this allows
MAX_PAIRS = 2**15  # of a query and a candidate, to aim for at once
MAX_BYTES = 2**25  # of candidates' fingerprints in memory at once


class Queries(NamedTuple):
    fingerprints: Rows
    min_score: float


@dataclass(frozen=True)
class Sets(MinHashed):
    """Sets of tokens, compared by Jaccard similarity.

    A value is an iterable of `str`, `bytes` or `int`. A pair right at the threshold is found 99 times in 100,
    and closer pairs more often.

    Args:
        threshold: The least similarity of a match, from 0.01 to 1.
        keep_tokens: If false, only a MinHash signature is stored, and scores are estimates.
        tables: The number of hash tables (bands). By default as many as the threshold needs.
        key_hashes: The MinHashes in a key (rows of a band). By default as many as the threshold allows.
        shingle_words: The words in a shingle, for texts from the command and from `shingles`; 3 by default.
        shingle_characters: The characters in a shingle, in place of words.
        permutations: What `tune` has learned; random ones by default.

    Raises:
        InvalidValueError: A setting is out of its range.
        InvalidTypeError: A setting has the wrong type.
    """

    threshold: float = THRESHOLD.default
    keep_tokens: bool = KEEP_TOKENS.default
    tables: int = field(default=0, kw_only=True, repr=False)
    key_hashes: int = field(default=0, kw_only=True, repr=False)
    shingle_words: int | None = field(default=None, kw_only=True, repr=False)
    shingle_characters: int | None = field(default=None, kw_only=True, repr=False)
    _cuts_as_release_1: bool = field(default=False, init=False, repr=False, compare=False)

    _declaration = DECLARATION

    def __post_init__(self) -> None:
        check_settings(self)
        if not self._shingling.by_characters:
            self._set("shingle_words", self._shingling.size)
        if not whole_number("key_hashes", self.key_hashes, 0, MAX_KEY_HASHES):
            self._set("key_hashes", _longest_key(self.threshold))
        if not self.tables:
            self._set("tables", minhash.tables_needed(self.threshold, self.key_hashes))
            if self.tables > MAX_TABLES:
                raise InvalidValueError(
                    f"Keys of {self.key_hashes} hashes need {self.tables:,} tables at this threshold, "
                    f"and the limit is {MAX_TABLES}. Use shorter keys."
                )
        super().__post_init__()
        if not (self.keep_tokens or self._signing.startswith(self.permutations)):
            raise InvalidValueError("Learned permutations need keep_tokens=True. Leave them out.")

    @cached_property
    def _signing(self) -> bytes:
        """The permutations of a stored signature. Those of the keys come first."""
        return minhash.random_permutations(max(HASHES, self.tables * self.key_hashes))

    @cached_property
    def _format(self) -> str:
        signature = "" if self.keep_tokens else f"/signature-{len(self._signing) // 4}"
        return super()._format + signature + ("" if self._has_usual_shingles else f"/{self._shingling}")

    @cached_property
    def _shingling(self) -> Shingling:
        return Shingling.of(self.shingle_words, self.shingle_characters)

    @property
    def _has_usual_shingles(self) -> bool:
        return self._shingling == Shingling()

    def __repr__(self) -> str:
        setting = "shingle_characters" if self.shingle_characters else "shingle_words"
        shingles = "" if self._has_usual_shingles else f", {setting}={self._shingling.size}"
        return f"Sets(threshold={self.threshold!r}, keep_tokens={self.keep_tokens!r}{shingles})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"shingle_words": USUAL_WORDS} | state)  # which a pickle of release 1 lacks

    def _settings(self) -> dict[str, Any]:
        """Those of a database of release 1 say nothing of shingles, and stay so."""
        settings = {name: value for name, value in super()._settings().items() if value is not None}
        if self._cuts_as_release_1:
            del settings["shingle_words"]
        return settings

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Self:
        kind = cls(**settings)
        kind._set("_cuts_as_release_1", not settings.keys() & {"shingle_words", "shingle_characters"})
        return kind

    @classmethod
    def _from_flags(cls, given: Mapping[str, Any], current: Self | None = None) -> Self:
        if current is not None:
            given = {
                "shingle_words": current.shingle_words,
                "shingle_characters": current.shingle_characters,
                **given,
            }
        return super()._from_flags(given, current)

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        if isinstance(value, Shingles):
            return self._hashed_texts([value])[0], {}
        return self._hashed((value if type(value) is list else _tokens_of(value),))[0], {}

    def _extract_many(self, values: Sequence[Any]) -> Rows:
        types = set(map(type, values))
        if types <= {list, tuple, set, frozenset}:
            return Rows.of(self._hashed(tuple(values)))
        if types == {Shingles} and len({each._shingling for each in values}) == 1:
            return Rows.of(self._hashed_texts(values))
        return super()._extract_many(values)

    def _hashed_texts(self, texts: Sequence[Shingles]) -> list[bytes]:
        """They are all to be cut alike."""
        how = texts[0]._shingling or self._shingling
        if how != self._shingling and not self._has_usual_shingles:
            raise InvalidValueError(
                f"The database holds {self._shingling} shingles, not {how} ones. Give `shingles` no size."
            )
        how = how._replace(as_release_1=self._cuts_as_release_1 and how == self._shingling)
        words = tuple(how.words(each.text) for each in texts)
        return tokens.shingle_fingerprints(
            words, how.size, how.by_characters, b"" if self.keep_tokens else self._signing
        )

    def _hashed(self, sets: tuple[Iterable[Any], ...]) -> list[bytes]:
        try:
            return tokens.fingerprints(sets, b"" if self.keep_tokens else self._signing)
        except TokenError as error:
            what = type(error.args[0]).__name__
            raise InvalidTypeError(f"A token is a str, bytes or an int, not {what}. Convert it.") from None

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        if self.keep_tokens:
            hashes = np.frombuffer(fingerprint, np.uint64, len(fingerprint) // 8)
            sound = len(fingerprint) % 8 == 0 and bool((hashes[1:] > hashes[:-1]).all())
        else:
            sound = len(fingerprint) == len(self._signing)
        if not sound:
            raise InvalidValueError(f"The fingerprint is not of format {self._format}. Extract it again.")

    def _channels(self, fingerprints: Rows) -> Sequence[Channel]:
        return [Channel(*_hashes(fingerprints))]

    def _key_matrix(self, fingerprints: Rows) -> Words:
        if self.keep_tokens:
            return super()._key_matrix(fingerprints)
        return kernel.keys(self._signatures(fingerprints), self.tables, self.key_hashes)

    def _signatures(self, fingerprints: Rows) -> Words:
        return fingerprints.data.view(np.uint32).reshape(-1, len(self._signing) // 4)

    # Queries

    def _prepare(self, values: Sequence[Any], *, min_score: float | None) -> Queries:
        return Queries(self._extract_many(values), self.threshold if min_score is None else min_score)

    def _search(self, view: View, queries: Queries, k: int | None) -> list[list[Hit]]:
        hits: list[list[Hit]] = [[] for _ in range(len(queries.fingerprints))]
        for rows, items in self._candidates(view, queries):
            scores = self._similarity(view, queries.fingerprints, rows, items)
            kept = np.flatnonzero((scores >= queries.min_score) & (scores > 0))
            if k is not None:
                kept = kept[np.lexsort((items[kept], -scores[kept], rows[kept]))]
                kept = kept[np.arange(len(kept)) - rows[kept].searchsorted(rows[kept]) < k]
            for row, item, score in zip(*(x[kept].tolist() for x in (rows, items, scores)), strict=True):
                hits[row].append(Hit(item, score))
        return hits

    def _duplicates(self, view: View, fingerprints: Rows, *, min_score: float | None) -> list[list[Hit]]:
        """Stored fingerprints need none of the checks of a query, which would take a third of the time."""
        least = self.threshold if min_score is None else min_score
        return self._search(view, Queries(fingerprints, least), None)

    def _explain(self, view: View, queries: Queries, k: int | None) -> dict[str, Any]:
        scan = queries.min_score < self.threshold
        return {
            "plan": "scan" if scan else "probe",
            "candidates": sum(len(items) for _, items in self._candidates(view, queries)),
            "recall": 1.0 if scan else 1 - (1 - queries.min_score**self.key_hashes) ** self.tables,
        }

    def _candidates(self, view: View, queries: Queries) -> Iterator[tuple[Numbers, Numbers]]:
        """Pairs of a query's row and an item, in portions that fit into memory."""
        for rows, items in self._pairs(view, queries):
            sizes = view.sizes(items)
            if self.keep_tokens:
                own = queries.fingerprints.sizes[rows]
                possible = np.minimum(own, sizes) / np.maximum(own, sizes).clip(1) >= queries.min_score
                rows, items, sizes = rows[possible], items[possible], sizes[possible]
            cuts = np.flatnonzero(np.diff(sizes.cumsum() // MAX_BYTES)) + 1
            yield from zip(np.split(rows, cuts), np.split(items, cuts), strict=True)

    def _pairs(self, view: View, queries: Queries) -> Iterator[tuple[Numbers, Numbers]]:
        if queries.min_score < self.threshold:  # the tables would miss too many of these
            items = view.items()
            for row in range(len(queries.fingerprints)):
                yield np.full(len(items), row), items
            return
        keys = self._key_matrix(queries.fingerprints)
        start, step = 0, 32
        while start < len(keys):
            rows, items = minhash.candidates(view, keys[start : start + step])
            yield start + rows, items
            start += step
            step = max(1, min(4 * step, step * MAX_PAIRS // max(len(rows), 1)))

    def _similarity(self, view: View, queries: Rows, rows: Numbers, items: Numbers) -> NDArray[np.float64]:
        stored = view.fingerprints(items)
        if self.keep_tokens:
            return jaccard(*_hashes(queries), rows, *_hashes(stored), np.arange(len(items)))
        signatures = self._signatures(stored)
        agree = (signatures == self._signatures(queries)[rows]) & (signatures != 0)
        return np.asarray(agree.mean(axis=1))

    # Changing settings

    def _with_index(self, index: Any) -> Self:
        return self._cutting_alike(super()._with_index(index))

    def _tune(self, *arguments: Any, **targets: Any) -> Tuning:
        tuning = super()._tune(*arguments, **targets)
        return replace(tuning, after=self._cutting_alike(tuning.after))

    def _cutting_alike(self, other: Any) -> Self:
        """Other settings for the stored items, whose texts cannot be cut again."""
        kind: Self = copy.copy(other)
        kind._set("_cuts_as_release_1", self._cuts_as_release_1)
        return kind

    def _with_key_hashes(self, key_hashes: int) -> Self:
        key_hashes = whole_number("key_hashes", key_hashes, 1)
        return replace(self, key_hashes=key_hashes, tables=0, permutations=b"")

    def _sample(self, view: View) -> Rows:
        if not self.keep_tokens:
            raise InvalidTypeError("Tuning needs the tokens, and this database has keep_tokens=False.")
        return super()._sample(view)


def _longest_key(threshold: float) -> int:
    """The longer the key, the fewer unrelated sets share one, but the more tables it takes."""
    length = 1
    while (length + 1) * minhash.tables_needed(threshold, length + 1) <= HASHES:
        length += 1
    # One shared word can be the whole of a key of one hash, so two are worth more tables.
    return 2 if length == 1 and minhash.tables_needed(threshold, 2) <= 2 * HASHES else length


def _tokens_of(value: Any) -> Iterable[Any]:
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return list(value.tolist())
    what = type(value).__name__
    if isinstance(value, str | bytes | bytearray):
        raise InvalidTypeError(f"A set is an iterable of tokens, not one {what}. Use fpdb.shingles(text).")
    if isinstance(value, np.ndarray) or not isinstance(value, Iterable):
        raise InvalidTypeError(f"A set is a flat iterable of str, bytes or int tokens, not this {what}.")
    return value


def _hashes(fingerprints: Rows) -> tuple[NDArray[np.uint64], Numbers]:
    return fingerprints.data.view(np.uint64), fingerprints.offsets // 8
