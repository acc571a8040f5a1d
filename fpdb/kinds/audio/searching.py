"""Find a clip: probe, sieve the postings, verify the best, and try harder until there is a sure match."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import sieve
from fpdb.kinds.audio.plan import MOST_WEAK_BITS, Plan
from fpdb.kinds.audio.queries import split
from fpdb.kinds.audio.subprints import (
    BITS,
    FRAME_SECONDS,
    HIGHEST_PITCH,
    HOP,
    RATE,
    UNDER_NOISE,
    UNDER_SPEECH,
    Floats,
    Words,
    spectra,
)
from fpdb.kinds.audio.verifying import DRIFT, LEAST_FRAMES, Alignment, Verifier
from fpdb.media.decode import AudioSource, Recording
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

PART_ROWS = round(2 * 12 / FRAME_SECONDS)
MOST_PARTS = 40

_LOCATED = 200
_STRIDES = (0.009, 0.004)


class Step(NamedTuple):
    name: str
    words: int
    """Probe one word in this many."""
    depth: int
    """The most weak bits to flip, if the plan allows as many."""
    candidates: int
    """How many to verify for each reading, besides the striking ones."""
    promising: float
    """The plain agreement, in thresholds, that one needs to be judged. Evidence is mostly a little less."""
    weighting: int = UNDER_NOISE

    def weak_bits(self, most: int) -> int:
        return min(self.depth, most)


CLEAN = Step("clean", 9, 3, 2, 1.5)
NOISY = Step("noisy", 1, 6, 4, 1.2)
RETIMED = Step("retimed", 3, 7, 2, 1.3)
SPEECH = Step("under speech", 1, 9, 6, 0.95, UNDER_SPEECH)
BURIED = Step("buried", 1, MOST_WEAK_BITS, 12, 0.95)
STEPS = (CLEAN, NOISY, RETIMED, SPEECH, BURIED)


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
    kept = min(int(np.count_nonzero(scores > STRIKING)) + _LOCATED, len(scores))
    best = np.argpartition(-scores, kept - 1)[:kept] if kept else np.zeros(0, np.intp)
    best = best[np.lexsort((anchors[best], positions[best], -scores[best]))]
    items, frames = view.locate(positions[best])
    wanted = items >= 0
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
        self.steps: list[str] = []
        self.candidates = 0
        self._by_item: dict[int, list[Alignment]] = defaultdict(list)
        self._middle = len(power) * FRAME_SECONDS / 4

    @property
    def found(self) -> list[Alignment]:
        return [each for known in self._by_item.values() for each in known]

    def run(self, k: int | None, steps: Sequence[Step] = STEPS) -> list[Alignment]:
        if len(self.normal.audible) < 2 * LEAST_FRAMES:
            return []
        for step in steps:
            self.steps.append(step.name)
            for reading in self._readings(step):
                before = self._best()
                self._try(reading, step)
                # A rough speed may have found only a near copy of the right track. The exact one finds both.
                if (best := self._best()) and best is not before and best.speed != 1:
                    self._try(Verifier(self.power, best.speed, best.pitch), RETIMED)
                if k is not None and len({each.item for each in self.found if self._is_sure(each)}) >= k:
                    return self.found
        return self.found

    def _best(self) -> Alignment | None:
        return max(self.found, key=lambda each: each.score, default=None)

    def _try(self, reading: Verifier, step: Step) -> None:
        for alignment in self._candidates(reading, step):
            self._consider(alignment)

    def _readings(self, step: Step) -> Iterator[Verifier]:
        if step is not RETIMED:
            return iter([self.normal])
        return (Verifier(self.power, *retiming) for retiming in retimings(self.max_speed_change))

    def _candidates(self, reading: Verifier, step: Step) -> list[Alignment]:
        key_bits, spare_bits = self.plan.key_bits, BITS - self.plan.key_bits
        rows: NDArray[np.intp] = reading.audible[:: step.words]
        masks = reading.weak_bits(rows, key_bits, step.weak_bits(self.plan.weak_bits), step.weighting)
        probes, positions = self.view.probe(
            0, reading.words[rows] >> spare_bits, masks >> spare_bits, longest=LONGEST_LIST
        )
        trusted = reading.trusted(step.weighting)
        found = guesses(self.view, positions, rows[probes], reading.words, trusted, step.candidates)
        self.candidates += len(found.items)
        if not len(found.items):
            return []
        frames, anchors = found.frames.astype(np.float64), found.anchors.astype(np.float64)
        least = step.promising * self.plan.threshold
        return reading.verify(self.view, found.items, frames, anchors, self.drift, trusted, least)

    def _consider(self, alignment: Alignment) -> None:
        if alignment.evidence < 0.8 * self.plan.threshold:
            return
        known = self._by_item[alignment.item]
        # Of a passage's repeats, and there can be hundreds, only the best is worth sharpening.
        if alignment.speed != 1 and all(each.score < alignment.score for each in known):
            alignment = self._sharpened(alignment)
        place = alignment.at(self._middle)
        same = [each for each in known if abs(each.at(self._middle) - place) < SAME_PLACE]
        if alignment.evidence >= self.plan.threshold and all(each.score < alignment.score for each in same):
            known[:] = [each for each in known if each not in same] + [alignment]

    def _sharpened(self, alignment: Alignment) -> Alignment:
        """Find out whether the pitch follows the speed, and climb to the speed that fits best."""

        def read(guess: Alignment, speed: float, pitch_follows: bool) -> Alignment:
            pitch = min(speed, HIGHEST_PITCH) if pitch_follows else 1.0
            return Verifier(self.power, speed, pitch).follow(self.view, guess, 0)

        other_way = read(alignment, alignment.speed, alignment.pitch == 1)
        best = max(alignment, other_way, key=lambda each: each.score)
        for stride in _STRIDES:
            for factor in (1 + stride, 1 / (1 + stride)):
                start = best
                while (trial := read(best, best.speed * factor, best.pitch != 1)).score > best.score:
                    best = trial
                    if abs(math.log(best.speed)) > 2 * self.max_speed_change:
                        break
                if best is not start:
                    break
        return best._replace(evidence=max(best.evidence, alignment.evidence))

    def _is_sure(self, alignment: Alignment) -> bool:
        return alignment.score >= SURE_SCORE and alignment.evidence >= 1.5 * self.plan.threshold


class QueryPart(NamedTuple):
    """A stretch of a query: its start in seconds, and a spectrum every half frame."""

    start: float
    power: Floats


def parts_of(source: AudioSource) -> list[QueryPart]:
    parts = split(spectra(Recording(source, RATE), HOP // 2), PART_ROWS, MOST_PARTS, overlap=2)
    return [QueryPart(first * FRAME_SECONDS / 2, power) for first, power in parts]


def combine(parts: Sequence[QueryPart], searches: Sequence[Search]) -> list[Alignment]:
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
    return found[int(supporters[np.lexsort((-scores[supporters], starts[supporters]))[0]])][1]
