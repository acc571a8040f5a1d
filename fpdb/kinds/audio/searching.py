"""Find a clip: probe, sieve the postings, verify the best, and try harder until there is a sure match."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import sieve
from fpdb.kinds.audio.plan import Plan
from fpdb.kinds.audio.verifying import DRIFT, LEAST_FRAMES, Alignment, Verifier
from fpdb.media.subprints import BITS, HIGHEST_PITCH, Floats, Words
from fpdb.store import View
from fpdb.store.rows import Numbers

PITCH_STEP = 0.018
LONGEST_LIST = 2_000
"""A key with more postings than this in a segment is a drone or a click, and tells nothing."""
STRIKING = 14.0
"""A sieve score that chance seldom reaches. Postings with it are verified however many there are."""
SURE_SCORE = 0.35
"""A match below this may be a relative of the right track, such as a remix, so the search goes on."""
SAME_PLACE = 0.15  # seconds

_LOCATED = 200
_SHARPENINGS = 4


class Step(NamedTuple):
    name: str
    retimed: bool
    words: int
    """Probe one word in this many."""
    fewer_weak_bits: int
    candidates: int
    """How many to verify for each reading, besides the striking ones."""


STEPS = (
    Step("clean", False, 9, 7, 2),
    Step("noisy", False, 1, 4, 6),
    Step("retimed", True, 3, 3, 2),
    Step("buried", False, 1, 0, 12),
)


class Guesses(NamedTuple):
    """Frames of items, each with the word of the clip that it may face."""

    items: Numbers
    frames: Numbers
    anchors: Numbers


def retimings(max_speed_change: float) -> list[tuple[float, float]]:
    """Tempos and pitches that, with the normal ones, cover the range: pitch following, then pitch kept."""

    def grid(widest: float) -> list[float]:
        reach = -math.log1p(-max_speed_change)
        count = math.ceil(reach / widest - 0.5)
        return [math.exp(sign * n * reach / (count + 0.5)) for n in range(1, count + 1) for sign in (1, -1)]

    return [(speed, speed) for speed in grid(PITCH_STEP)] + [(tempo, 1.0) for tempo in grid(2 * DRIFT)]


def guesses(
    view: View, positions: Numbers, anchors: Numbers, words: Words, trusted: Words, count: int
) -> Guesses:
    """The `count` best of the places that some postings point to, and all the striking ones."""
    scores = sieve(view.capsule, positions, anchors, words, trusted)
    kept = min(np.count_nonzero(scores > STRIKING) + _LOCATED, len(scores))
    best = np.argpartition(-scores, kept - 1)[:kept] if kept else np.zeros(0, np.intp)
    best = best[np.lexsort((anchors[best], positions[best], -scores[best]))]
    items, frames = view.locate(positions[best])
    wanted = (items >= 0) & view.admitted(items)
    best, items, frames = best[wanted], items[wanted], frames[wanted]
    places = (items << 32) + (2 * frames - anchors[best]) // 4
    firsts = np.sort(np.unique(places, return_index=True)[1])
    firsts = firsts[: np.count_nonzero(scores[best[firsts]] > STRIKING) + count]
    return Guesses(items[firsts], frames[firsts], anchors[best[firsts]])


class Search:
    """The search for one clip of some seconds. `found` has the accepted alignments, and `steps` the way."""

    def __init__(self, view: View, power: Floats, plan: Plan, max_speed_change: float) -> None:
        self.view, self.power, self.plan, self.max_speed_change = view, power, plan, max_speed_change
        self.normal = Verifier(power)
        self.drift = min(DRIFT, max_speed_change)
        self.found: list[Alignment] = []
        self.steps: list[str] = []
        self.candidates = 0

    def run(self, k: int | None, steps: Sequence[Step] = STEPS) -> list[Alignment]:
        if len(self.normal.audible) < 2 * LEAST_FRAMES:
            return []
        for step in steps:
            self.steps.append(step.name)
            for reading in self._readings(step):
                for alignment in self._candidates(reading, step):
                    self._consider(alignment, reading)
                if k is not None and len({each.item for each in self.found if self._is_sure(each)}) >= k:
                    return self.found
        return self.found

    def _readings(self, step: Step) -> Iterator[Verifier]:
        if not step.retimed:
            return iter([self.normal])
        return (Verifier(self.power, *retiming) for retiming in retimings(self.max_speed_change))

    def _candidates(self, reading: Verifier, step: Step) -> list[Alignment]:
        key_bits, spare_bits = self.plan.key_bits, BITS - self.plan.key_bits
        rows: NDArray[np.intp] = reading.audible[:: step.words]
        masks = reading.weak_bits(rows, key_bits, max(self.plan.weak_bits - step.fewer_weak_bits, 0))
        probes, positions = self.view.probe(
            0, reading.words[rows] >> spare_bits, masks >> spare_bits, longest=LONGEST_LIST
        )
        found = guesses(self.view, positions, rows[probes], reading.words, reading.trusted, step.candidates)
        self.candidates += len(found.items)
        if not len(found.items):
            return []
        return reading.verify(self.view, found.items, found.frames * 1.0, found.anchors * 1.0, self.drift)

    def _consider(self, alignment: Alignment, reading: Verifier) -> None:
        if alignment.evidence < 0.8 * self.plan.threshold:
            return
        known = next((each for each in self.found if self._coincide(each, alignment)), None)
        if known and known.evidence >= alignment.evidence:
            return
        if alignment.speed != 1:
            alignment = self._sharpened(alignment)
        if alignment.evidence >= self.plan.threshold:
            self.found = [each for each in self.found if each is not known] + [alignment]

    def _sharpened(self, alignment: Alignment) -> Alignment:
        """Read the clip again at the speed that was measured, with the pitch following and kept."""
        if any(each.item == alignment.item and each.score > alignment.score for each in self.found):
            return alignment  # a repeat of the passage, and there can be hundreds
        for _ in range(_SHARPENINGS):
            speed = alignment.speed
            readings = (Verifier(self.power, speed, pitch) for pitch in (min(speed, HIGHEST_PITCH), 1.0))
            again = (reading.follow(self.view, alignment, self.drift) for reading in readings)
            alignment = max(alignment, *again, key=lambda each: each.evidence)
            if abs(alignment.speed - speed) < self.drift / 3:
                break
        return alignment

    def _coincide(self, first: Alignment, second: Alignment) -> bool:
        middle = float(self.normal.time(np.array(len(self.normal.words) / 2)))
        return first.item == second.item and abs(first.at(middle) - second.at(middle)) < SAME_PLACE

    def _is_sure(self, alignment: Alignment) -> bool:
        return alignment.score >= SURE_SCORE and alignment.evidence >= 1.5 * self.plan.threshold


class Part(NamedTuple):
    """A stretch of a query: its start in seconds, and a spectrum every half frame."""

    start: float
    power: Floats


def combine(parts: Sequence[Part], searches: Sequence[Search]) -> list[Alignment]:
    """One alignment an item for a whole query: the one that its parts support most."""
    total = sum(len(search.normal.audible) for search in searches)
    by_item: dict[int, list[tuple[float, Alignment]]] = defaultdict(list)
    scores: dict[int, float] = defaultdict(float)
    for part, search in zip(parts, searches, strict=True):
        best: dict[int, float] = {}
        for each in search.found:
            score = each.score * len(search.normal.audible) / total
            best[each.item] = max(score, best.get(each.item, 0))
            by_item[each.item].append((part.start, each._replace(offset=each.at(-part.start), score=score)))
        for item, score in best.items():
            scores[item] += score
    return [_consensus(found)._replace(score=min(scores[item], 1.0)) for item, found in by_item.items()]


def _consensus(found: list[tuple[float, Alignment]]) -> Alignment:
    """Music repeats itself, so a part may fit in several places. Only the right one continues the others."""
    starts = np.array([start for start, _ in found])
    offsets, speeds, scores = np.array([(each.offset, each.speed, each.score) for _, each in found]).T
    # A measured speed is a little off, which adds up from one part to the next.
    slack = SAME_PLACE + np.where(speeds == 1, 0, 0.003)[:, None] * np.abs(starts - starts[:, None])
    agree = np.abs(offsets[:, None] + speeds[:, None] * starts - (offsets + speeds * starts)) < slack
    supporters = np.flatnonzero(agree[np.argmax(agree @ scores)])
    return found[supporters[np.lexsort((-scores[supporters], starts[supporters]))[0]]][1]
