"""Stored tracks that share sound, and where, from their fingerprints alone."""

import functools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fpdb._kernels.audio import sieve
from fpdb.kinds.audio.chance import dependence, inflation
from fpdb.kinds.audio.fingerprints import words_of
from fpdb.kinds.audio.plan import Plan
from fpdb.kinds.audio.runs import agreement, matching_runs
from fpdb.kinds.audio.searching import LONGEST_LIST, STRIKING
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, SPAN_SECONDS, Words
from fpdb.kinds.audio.verifying import LEAST_FRAMES
from fpdb.kinds.base import Hit
from fpdb.store import View

WHOLE = 0.9
"""The share of both tracks' sound that whole copies have in common."""

_PROBES_AT_ONCE = 1024
_LEAST_BITS = 8  # A frame with fewer steady bits, of about 21, counts for less.
# Speech over an intro or an outro leaves few keys within one bit of the truth: with two voices 6 dB down, a
# tenth of 12-second intros have none. Two bits find three times as many, at twelve times the cost.
_END_FRAMES = round(45 / FRAME_SECONDS)
_LINES = 64  # for each pair of tracks; loops can fit each other in thousands of ways


class Overlap(NamedTuple):
    """Frames `start` to `stop` of the first track are those `shift` frames later in the second."""

    start: int
    stop: int
    shift: int
    total: float
    """The sum of the frames' agreements, in the bits that do not depend on the delay."""
    frames: int
    """How many of them are not silent."""


def duplicates_of(view: View, words: Words, plan: Plan, min_score: float, min_seconds: float) -> list[Hit]:
    """The score is the root of the agreement.

    Interference in each of two tracks multiplies their agreement, so this is how well each of them agrees
    with the sound that they share.
    """
    hits, least = [], min_score**2
    for item, shifts in _shifts(view, words, plan.key_bits).items():
        other = words_of(view.fingerprint(item))
        sound = np.count_nonzero(words), np.count_nonzero(other)
        least_frames = max(min(min_seconds / FRAME_SECONDS, 0.8 * min(map(int, sound))), LEAST_FRAMES)
        overlaps = [
            overlap
            for shift, neighbour in _lines(words, other, shifts)
            for overlap in _overlaps(words, other, shift, neighbour, least)
            if overlap.frames >= least_frames
        ]
        if hit := _summary(item, words, other, overlaps, plan.threshold):
            hits.append(hit)
    return hits


def _shifts(view: View, words: Words, key_bits: int) -> dict[int, list[int]]:
    """For each item that may share sound with these words, the likely shifts, best first.

    Stored words have no reliabilities, so any bit of a key may be wrong.
    """
    audible = np.flatnonzero(words)
    ranks = np.arange(len(audible))
    near_an_end = np.minimum(ranks, ranks[::-1]) < _END_FRAMES
    probed = (ranks % np.where(near_an_end, 2, 3) == 0) | (len(audible) < 500)
    audible, radii = audible[probed], 1 + near_an_end[probed]
    votes: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for start in range(0, len(audible), _PROBES_AT_ONCE):
        rows = audible[start : start + _PROBES_AT_ONCE]
        keys = words[rows] >> (BITS - key_bits)
        radius = radii[start : start + _PROBES_AT_ONCE]
        probes, positions = view.probe(0, keys, 2**key_bits - 1, radius, LONGEST_LIST)
        first = max(rows[0] - BITS, 0)
        nearby = np.repeat(words[first : rows[-1] + BITS], 2)
        scores = sieve(view.capsule, positions, 2 * (rows[probes] - first), nearby, _all_bits(nearby))
        striking = scores > STRIKING
        items, frames = view.locate(positions[striking])
        places = (items << 32) + (frames - rows[probes[striking]] + 2**31)
        places, counts = np.unique(places[items >= 0], return_counts=True)
        for place, count in zip(places.tolist(), counts.tolist(), strict=True):
            votes[place >> 32][place % 2**32 - 2**31] += count
    return {item: sorted(each, key=each.__getitem__, reverse=True)[:_LINES] for item, each in votes.items()}


def _all_bits(words: Words) -> Words:
    return np.where(words != 0, np.uint32(2**BITS - 1), np.uint32(0))


def _shifted(other: Words, shift: int, length: int) -> Words:
    """`length` words from `shift` on, with silence beyond the ends."""
    words = np.zeros(length, np.uint32)
    start, stop = np.clip([shift, shift + length], 0, len(other))
    words[start - shift : stop - shift] = other[start:stop]
    return words


def _lines(words: Words, other: Words, shifts: list[int]) -> list[tuple[int, int]]:
    """The true delay lies between two whole shifts. This gives those two, the nearer one first."""
    if np.array_equal(words, other):
        return [(0, 0)]

    @functools.cache
    def fit(shift: int) -> float:
        return float(np.nansum(agreement(words, _all_bits(words), _shifted(other, shift, len(words)))))

    pairs = ((shift, max(shift - 1, shift + 1, key=fit)) for shift in shifts)
    return list(dict.fromkeys((max(pair, key=fit), min(pair[::-1], key=fit)) for pair in pairs))


def _overlaps(words: Words, other: Words, shift: int, neighbour: int, penalty: float) -> list[Overlap]:
    """A word that falls between two stored ones has the bits on which those agree, and may have any others.

    So only those bits are compared, and the score is the same at any delay.
    """
    first, last = max(-shift, 0), min(len(words), len(other) - shift)
    if last <= first:
        return []
    ours, theirs = words[first:last], other[first + shift : last + shift]
    beside = _shifted(other, first + neighbour, last - first)
    steady = np.where(beside != 0, ~(theirs ^ beside), _all_bits(theirs))
    agreements = agreement(ours, steady, theirs, _LEAST_BITS)
    agreements[(ours != 0) != (theirs != 0)] = 0
    overlaps = []
    for start, stop in matching_runs(agreements, penalty, penalty * LEAST_FRAMES):
        heard = agreements[start:stop][~np.isnan(agreements[start:stop])]
        overlaps.append(Overlap(first + start, first + stop, shift, float(heard.sum()), len(heard)))
    return overlaps


def _evidence(words: Words, other: Words, overlap: Overlap) -> float:
    """As in a search: steady rhythms agree by chance far more than independent bits would."""
    start, stop, shift = overlap[:3]
    ours, theirs = words[start:stop], other[start + shift : stop + shift]
    both = dependence(np.stack([ours, theirs]))
    inflated = max(inflation(both[:1], both[1:]).item(), 2)
    total = np.nansum(agreement(ours, _all_bits(ours), theirs))
    return float(total * np.sqrt(BITS / overlap.frames / inflated))


def _summary(item: int, words: Words, other: Words, overlaps: list[Overlap], threshold: float) -> Hit | None:
    """Keep the overlaps that add something, so that a chorus is not also paired with its repeats."""
    covered = np.zeros(len(words), bool), np.zeros(len(other), bool)
    kept: list[Overlap] = []
    for overlap in sorted(overlaps, key=lambda each: -each.total):
        start, stop, shift = overlap[:3]
        ranges = covered[0][start:stop], covered[1][start + shift : stop + shift]
        if min(each.mean() for each in ranges) < 0.8 and _evidence(words, other, overlap) >= threshold:
            ranges[0][:] = ranges[1][:] = True
            kept.append(overlap)
    if not kept:
        return None
    shares = [float(each[track != 0].mean()) for each, track in zip(covered, (words, other), strict=True)]
    details = {
        "relation": "whole" if min(shares) >= WHOLE else "partial",
        "shares": [round(share, 3) for share in shares],
        "ranges": _ranges(kept),
    }
    return Hit(item, math.sqrt(sum(each.total for each in kept) / sum(each.frames for each in kept)), details)


def _ranges(overlaps: list[Overlap]) -> list[dict[str, list[float]]]:
    """In seconds. Clocks drift, so overlaps that continue one another a frame or two off are joined."""
    joined: list[list[int]] = []
    for start, stop, shift, _, _ in sorted(overlaps):
        for each in joined:
            if start <= each[1] + LEAST_FRAMES and abs(each[3] - each[1] - shift) <= 3:
                if stop > each[1]:
                    each[1], each[3] = stop, stop + shift
                break
        else:
            joined.append([start, stop, start + shift, stop + shift])

    def seconds(start: int, stop: int) -> list[float]:
        return [round(start * FRAME_SECONDS, 2), round((stop - 1) * FRAME_SECONDS + SPAN_SECONDS, 2)]

    return [{"first": seconds(*each[:2]), "second": seconds(*each[2:])} for each in joined]
