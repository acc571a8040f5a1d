"""Finds the stored pictures that share local features with a query, and where they lie in it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.geometry import fit_affine
from fpdb.kinds.images.features import CODE_BITS, Codes, Features, packed
from fpdb.kinds.images.fingerprints import Stored
from fpdb.kinds.images.placement import MIRROR, Placement
from fpdb.kinds.images.verification import Candidate
from fpdb.store import View
from fpdb.store.rows import Numbers

LEADING_BITS = 20  # A table enumerates the variants of at most these, and compares the others at no cost.
LONGEST_LIST = 200  # A code that more features of a segment have is shared content, and does not vote.
LARGE_LIBRARY = 10_000
STRONG_BITS = 22  # of a query's code, which count three times when features are paired
PAIR_DISTANCE = 9  # at which unrelated photographs have one or two pairs that agree, and rarely four
LEAST_VOTES = 2
LEAST_INLIERS = 4
FIRST_CANDIDATES = 6
PATIENCE = 30  # candidates in a row whose features do not fit


class Reach(NamedTuple):
    """How many of a code's leading and trailing bits are weak, and how many of those may flip."""

    leading: int
    trailing: int
    flips: int


# The short reach finds far fewer unrelated features, and still ranks a crop to a quarter first.
LONG_REACH, SHORT_REACH = Reach(6, 9, 5), Reach(4, 8, 3)


def candidates(view: View, table: int, query: Features) -> Iterator[list[Candidate]]:
    """Items with their placements, some at a time, in order of their votes."""
    sides = query, query.mirrored()
    items, mirrored = _ranked(view, table, sides)
    strong = _strong_bits(query)
    start, size, last_fit = 0, FIRST_CANDIDATES, 0
    while start < min(len(items), last_fit + PATIENCE):
        view.checkpoint()
        fits = []
        for item, side in zip(items[start:][:size].tolist(), mirrored[start:][:size].tolist(), strict=True):
            stored = Stored(view.fingerprint(item))
            if not stored.has_detail:
                continue
            inliers, placement = _fit(sides[side], strong, stored.features())
            if inliers >= LEAST_INLIERS:
                fits.append(
                    Candidate(item, stored, MIRROR @ placement if side else placement, inliers=inliers)
                )
        yield sorted(fits, key=lambda fit: -fit.inliers)
        start, size = start + size, 2 * FIRST_CANDIDATES
        last_fit = start if any(fit.inliers >= 2 * LEAST_INLIERS for fit in fits) else last_fit


def _ranked(view: View, table: int, sides: tuple[Features, Features]) -> tuple[Numbers, Numbers]:
    """Items in order of votes, and which side of the query voted. A feature's vote is shared by its finds."""
    count = len(sides[0].codes)
    reach = LONG_REACH if view.collection.items < LARGE_LIBRARY else SHORT_REACH
    flips, masks = _probes(sides[0], reach)
    keys = np.stack([side.codes for side in sides])[..., None] ^ flips
    probes, positions = view.probe(table, keys, masks, reach.flips, LONGEST_LIST)
    ballots = np.sort(positions * 2 * count + probes // len(flips))
    ballots = ballots[np.diff(ballots, prepend=-1) > 0]  # a feature votes once for an item
    voters, targets = ballots % (2 * count), ballots // count
    firsts = np.flatnonzero(np.diff(targets, prepend=-1))
    # Whole numbers add up alike in any order, so equal items tie.
    votes = np.add.reduceat(np.ceil(1024 / np.sqrt(np.bincount(voters)[voters])), firsts)
    enough = np.diff(firsts, append=len(targets)) >= LEAST_VOTES
    targets, votes = targets[firsts[enough]], votes[enough]
    items = view.locate(targets // 2)[0]
    order = np.argsort(-votes, kind="stable")
    order = order[items[order] >= 0]
    return items[order], targets[order] % 2


def _probes(query: Features, reach: Reach) -> tuple[Codes, Codes]:
    """The variants of each code that are probed, and the bits that may differ from those."""
    trailing = CODE_BITS - LEADING_BITS
    if query.margins is None:
        # A stored code does not say which bits are weak, so any one leading bit may be.
        flips = np.array([0, *(1 << bit for bit in range(trailing, CODE_BITS))], np.uint64)
        return flips, np.array([(1 << trailing) - 1], np.uint64)
    leading, rest = np.hsplit(query.margins, [LEADING_BITS])
    weak = np.hstack([_weakest(leading, reach.leading), _weakest(rest, reach.trailing)])
    return np.zeros(1, np.uint64), packed(weak)[:, None]


def _weakest(margins: NDArray[np.float32], count: int) -> NDArray[np.bool_]:
    return margins < np.sort(margins)[:, count, None]


def _strong_bits(query: Features) -> Codes:
    if query.margins is None:
        return np.zeros_like(query.codes)
    return packed(~_weakest(query.margins, CODE_BITS - STRONG_BITS))


def _fit(query: Features, strong: Codes, stored: Features) -> tuple[int, Placement]:
    limit = PAIR_DISTANCE - 2 * (query.margins is None)  # since no bit counts as strong then
    inliers, affine = fit_affine(query.codes, strong, query.points, stored.codes, stored.points, limit)
    return inliers, affine * (stored.width, stored.height, 1) / [[query.width], [query.height], [1]]
