"""What the kinds on the MinHash index have in common: their tables, and learning better ones."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, ClassVar, Self

import numpy as np

from fpdb.arguments import whole_number
from fpdb.caching import cached_property
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.index import minhash
from fpdb.index.minhash import Channel, Words
from fpdb.kinds.base import Kind, Tuning
from fpdb.store import Keys, Layout, Rows, View

MAX_TABLES = 600
MAX_KEY_HASHES = 128
MAX_POOL = 1024
LEAST_SAMPLE = 20
SAMPLE = 20_000  # items to learn from, which is enough to estimate the entropy of each hash


@dataclass(frozen=True, kw_only=True)
class MinHashed(Kind):
    """Each channel has `tables` tables (L), keyed on `key_hashes` MinHashes (B)."""

    tables: int
    key_hashes: int
    permutations: bytes = field(default=b"", repr=False)
    """Random ones until `tune` learns better."""

    _channel_count: ClassVar[int] = 1
    _stride: ClassVar[int] = 0
    _sample_bytes: ClassVar[int] = 2**26
    """Of fingerprints to learn from."""

    def __post_init__(self) -> None:
        self._set("tables", whole_number("tables", self.tables, 1, MAX_TABLES))
        self._set("key_hashes", whole_number("key_hashes", self.key_hashes, 1, MAX_KEY_HASHES))
        count = self._channel_count * self.tables * self.key_hashes
        if not isinstance(self.permutations, bytes):
            raise InvalidTypeError("permutations must be the bytes that a tuned kind has. Leave them out.")
        self._set("permutations", self.permutations or minhash.random_permutations(count))
        if len(self.permutations) != 4 * count or not (self._groups & 1).all():
            raise InvalidValueError("The permutations do not fit tables and key_hashes. Leave them out.")

    def _set(self, setting: str, value: object) -> None:
        object.__setattr__(self, setting, value)

    @cached_property
    def _groups(self) -> Words:
        return np.frombuffer(self.permutations, np.uint32).reshape(-1, self.tables, self.key_hashes)

    @abstractmethod
    def _channels(self, fingerprints: Rows) -> Sequence[Channel]:
        """In each channel, a set for every item, or for every position if the kind has a stride."""

    @property
    def _layout(self) -> Layout:
        return Layout((minhash.KEY_BITS,) * (self._channel_count * self.tables), self._stride)

    @property
    def _index_identity(self) -> object:
        return self._format, self.tables, self.permutations

    def _key_matrix(self, fingerprints: Rows) -> Words:
        return minhash.keys_of(self._channels(fingerprints), self._groups)

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        return minhash.postings_of(self._key_matrix(fingerprints))

    # Permutation grouping

    def _with_key_hashes(self, key_hashes: int) -> Self:
        """These settings with keys of another length, and random permutations."""
        return replace(self, key_hashes=key_hashes, permutations=b"")

    def _tune(
        self,
        view: View,
        samples: Iterable[Any] | None,
        *,
        procedure: str,
        key_hashes: int | None,
        pool: int | None,
        seed: int,
    ) -> Tuning:
        """Learn groups from stored items. `samples`, or else items that were held back, are the queries."""
        shape = self if key_hashes is None else self._with_key_hashes(key_hashes)
        hashes = shape.tables * shape.key_hashes
        if hashes > MAX_POOL:
            raise InvalidValueError(f"Only {MAX_POOL:,} hashes can be grouped, not {hashes:,}. Use fewer.")
        pool = min(2 * hashes, MAX_POOL) if pool is None else whole_number("pool", pool, hashes, MAX_POOL)

        stored = self._sample(view)
        if samples is None:
            held_back = np.arange(len(stored)) % 5 == 0
            stored, queries = stored.where(~held_back), stored.where(held_back)
        elif values := list(islice(samples, SAMPLE)):
            queries = self._extract_many(values)
        else:
            raise InvalidValueError("samples is empty. Pass typical queries, or None to use stored items.")
        learned = shape._grouped(stored, procedure, pool, seed)
        before, after = self._costs(stored, queries), learned._costs(stored, queries)
        if shape.key_hashes == self.key_hashes and after["elements_returned"] > before["elements_returned"]:
            return Tuning(self, self, before, before)
        return Tuning(self, learned, before, after)

    def _sample(self, view: View) -> Rows:
        items, size = view.collection
        most = min(SAMPLE, self._sample_bytes * items // max(size, 1))
        stored = view.sample(max(most, LEAST_SAMPLE))
        if len(stored) < LEAST_SAMPLE:
            raise InvalidValueError(
                f"Grouping learns from at least {LEAST_SAMPLE} items, and there are {len(stored)}. Add more."
            )
        return stored

    def _grouped(self, stored: Rows, procedure: str, pool: int, seed: int) -> Self:
        pools = np.frombuffer(minhash.random_permutations(self._channel_count * pool, seed), np.uint32)
        size = self.tables * self.key_hashes * 3 // 2
        groups = [
            minhash.Pool(channel, choices, size).groups(self.tables, self.key_hashes, procedure)
            for channel, choices in zip(self._channels(stored), pools.reshape(-1, pool), strict=True)
        ]
        return replace(self, permutations=np.stack(groups).tobytes())

    def _costs(self, stored: Rows, queries: Rows) -> dict[str, Any]:
        keys = self._key_matrix(stored)
        return {
            "max_occupancy": minhash.max_occupancy(keys),
            "elements_returned": minhash.elements_returned(keys, self._key_matrix(queries)),
            "items_measured": len(stored),
        }
