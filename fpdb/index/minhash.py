"""The MinHash index that sets, pictures and Waveprint audio share.

What is indexed has a set of integers in each of one or more channels. A channel has its own tables, a table's
key digests a few MinHashes of the set, and whatever a query finds gains a vote for each table that holds it.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels import minhash
from fpdb._kernels.wavelets import NO_WAVELET
from fpdb.index import grouping
from fpdb.store import Keys, View
from fpdb.store.rows import Numbers

Words = NDArray[np.uint32]

KEY_BITS = minhash.KEY_BITS
MISS_CHANCE = 0.005  # half of what is promised, so that a sample of a few thousand pairs keeps it too


class Channel(NamedTuple):
    """Set `i` is `elements[offsets[i]:offsets[i + 1]]`."""

    elements: NDArray[np.uint16] | NDArray[np.uint64]
    offsets: Numbers

    @classmethod
    def of_wavelets(cls, wavelets: NDArray[np.uint16]) -> Self:
        present = wavelets != NO_WAVELET
        return cls(wavelets[present], np.append(0, present.sum(axis=1).cumsum()))

    def signatures(self, permutations: Words) -> Words:
        return minhash.signatures(self.elements, self.offsets, permutations.ravel())


class Votes(NamedTuple):
    """What each row of keys found, ordered by row and then by posting."""

    row: Numbers
    posting: Numbers
    weight: NDArray[np.float64]
    """A vote for each table, which counts for less the more postings share the key."""


def random_permutations(count: int, seed: int = 0) -> bytes:
    """Odd 32-bit multipliers. They come from SHAKE, since numpy's generators may change."""
    words = np.frombuffer(hashlib.shake_128(b"fpdb minhash %d" % seed).digest(4 * count), np.uint32)
    return (words | 1).tobytes()


def tables_needed(threshold: float, key_hashes: int) -> int:
    """How many tables find a pair of this similarity, but for MISS_CHANCE (L, given J and B)."""
    agree = max(threshold**key_hashes, 1e-18)
    return 1 if agree == 1 else math.ceil(math.log(MISS_CHANCE) / math.log1p(-agree))


def keys_of(channels: Sequence[Channel], permutations: Words) -> Words:
    """Each row's key in every table, or 0 if its set is empty. Permutations are channel x table x hash."""
    return np.hstack(
        [
            minhash.keys(channel.signatures(groups), *groups.shape)
            for channel, groups in zip(channels, permutations, strict=True)
        ]
    )


def postings_of(keys: Words) -> Iterator[Keys]:
    for column in keys.T:
        rows = np.flatnonzero(column)
        yield Keys(column[rows], rows)


def _probe(view: View, keys: Words, longest: int) -> tuple[Numbers, Numbers, int]:
    """For each posting found, its probe, and row * span + posting. Then the span."""
    rows, tables = np.nonzero(keys)
    probes, postings = view.probe(tables, keys[rows, tables], longest=longest)
    span = int(postings.max(initial=0)) + 1
    return probes, rows[probes] * span + postings, span


def candidates(view: View, keys: Words) -> tuple[Numbers, Numbers]:
    """Each row of keys and posting that meet in some table."""
    _, pairs, span = _probe(view, keys, 0)
    pairs.sort()
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], span)


def vote(view: View, keys: Words, longest: int = 0) -> Votes:
    """The same with their votes. Lists longer than `longest` are skipped."""
    probes, pairs, span = _probe(view, keys, longest)
    pairs, inverse = np.unique_inverse(pairs)
    # Whole multiples of a power of two add up alike in any order, so equal items tie.
    weights = np.ceil(1024 / np.sqrt(np.bincount(probes)[probes])) / 1024
    return Votes(pairs // span, pairs % span, np.bincount(inverse, weights).astype(np.float64))


class Pool:
    """Permutations to choose from, with what their hashes say about a sample of one channel's sets."""

    def __init__(self, sample: Channel, permutations: Words, size: int) -> None:
        """Keeps the `size` of most entropy: one that says little also seems to repeat no other."""
        signatures = sample.signatures(permutations)
        hashes = np.ascontiguousarray(signatures[signatures[:, 0] != 0].T)
        best = np.sort(np.argsort(-grouping.entropies(hashes), kind="stable")[:size])
        self._permutations = permutations[best]
        self._information = grouping.mutual_information(hashes[best])

    def groups(self, tables: int, key_hashes: int, procedure: str) -> Words:
        return self._permutations[grouping.group(self._information, tables, key_hashes, procedure)]


def max_occupancy(keys: Words) -> float:
    """The length of each table's longest list, averaged over the tables."""
    return float(np.mean([np.unique_counts(column[column != 0]).counts.max(initial=0) for column in keys.T]))


def elements_returned(keys: Words, queries: Words) -> float:
    """How many postings a query reads in all tables, on average."""
    total = 0
    for stored, probes in zip(np.sort(keys.T), queries.T, strict=True):
        probes = probes[probes != 0]
        total += int((stored.searchsorted(probes, "right") - stored.searchsorted(probes)).sum())
    return total / max(len(queries), 1)
