"""Find a clip: probe, sieve the postings, verify the best, and try harder until there is a sure match."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fpdb._kernels.audio import sieve
from fpdb.kinds.audio.plan import MOST_WEAK_BITS, Plan
from fpdb.kinds.audio.queries import split
from fpdb.kinds.audio.retiming import Refiner, retimings
from fpdb.kinds.audio.softbits import DENOISED, UNDER_NOISE, UNDER_SPEECH
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, HOP, Floats, has_treble, spectra
from fpdb.kinds.audio.verifying import DRIFT, LEAST_FRAMES, Alignment, Candidates, Verifier
from fpdb.media.decode import Chunks
from fpdb.store import View
from fpdb.store.rows import Numbers

LONGEST_LIST = 2_000
"""A key with more postings than this in a segment is a drone or a click, and tells nothing."""
STRIKING = 14.0
"""A sieve score that chance seldom reaches. Postings with it are verified however many there are."""
SURE_SCORE = 0.35
"""A match below this may be a relative of the right track, such as a remix, so the search goes on."""
SAME_PLACE = 0.15
"""In seconds. Alignments that are nearer than half a frame's window are one and the same."""

PART_ROWS = round(2 * 12 / FRAME_SECONDS)
MOST_PARTS = 40

_SIEVE_FRAMES, _SIEVE_SLACK = 64, 0.85  # Near an end of the clip, the sieve has fewer frames to compare.
# With the right pitch and a tempo this near, the sieve still sees almost half of the agreement. So such
# a shift of pitch is tried only if resampling by as much gave a hint: a part of the score that a match needs.
_NEAR_TEMPO, _HINT = 0.06, 0.8
_LOCATED = 200  # postings, among which the best candidates' repeats leave enough distinct places


class Step(NamedTuple):
    name: str
    words: int
    """Probe one word in this many."""
    depth: int
    """The most weak bits to flip, if the plan allows as many."""
    candidates: int
    """How many to verify for each variant, besides the striking ones."""
    promising: float
    """The plain agreement, in thresholds, that one needs to be judged. Evidence is mostly a little less."""
    weighting: int = UNDER_NOISE

    def weak_bits(self, most: int) -> int:
        return min(self.depth, most)


# Each step's effort is where more of it found hardly any more clips (tools/evaluations/audio.py).
CLEAN = Step("clean", 9, 3, 2, 1.5)
NOISY = Step("noisy", 1, 6, 4, 1.2)
RETIMED = Step("retimed", 3, 7, 2, 1.3)
SPEECH = Step("under speech", 1, 9, 6, 0.95, UNDER_SPEECH)
BURIED = Step("buried", 1, MOST_WEAK_BITS, 30, 0.85, DENOISED)
STEPS = (CLEAN, NOISY, RETIMED, SPEECH, BURIED)


def best_candidates(
    view: View, positions: Numbers, anchors: Numbers, scores: Floats, count: int
) -> Candidates:
    """The `count` best of the places that some postings point to, and all the striking ones."""
    kept = min(int(np.count_nonzero(scores > STRIKING)) + _LOCATED, len(scores))
    # All that tie are kept, since which of them `argpartition` would take depends on the processor.
    best = np.flatnonzero(scores >= np.partition(scores, -kept)[-kept]) if kept else np.zeros(0, np.intp)
    best = best[np.lexsort((anchors[best], positions[best], -scores[best]))]
    items, frames = view.locate(positions[best])
    wanted = items >= 0
    best, items, frames = best[wanted], items[wanted], frames[wanted]
    places = (items << 32) + (2 * frames - anchors[best]) // 4
    firsts = np.sort(np.unique(places, return_index=True)[1])
    firsts = firsts[: np.count_nonzero(scores[best[firsts]] > STRIKING) + count]
    return Candidates(items[firsts], frames[firsts].astype(float), anchors[best[firsts]].astype(float))


def unretimed_variants(power: Floats) -> list[Verifier]:
    """The clip as it would be stored, and if it has treble, with none and with more of its words from there.

    Noise or a filter can tip the balance either way, and release 1 stored no treble at all.
    """
    variants = [Verifier(power)]
    for dominance in (math.inf, 1.0) if has_treble(power) else ():
        other = Verifier(power, dominance=dominance)
        if np.count_nonzero(other.words != variants[0].words) > 0.15 * len(variants[0].audible):
            variants.append(other)
    return variants


class Search:
    """The search for one clip of some seconds. `found` has the accepted alignments, and `steps` the way."""

    def __init__(self, view: View, power: Floats, plan: Plan, max_speed_change: float) -> None:
        self.view, self.power, self.plan, self.max_speed_change = view, power, plan, max_speed_change
        self._unretimed = unretimed_variants(power)
        self.normal = self._unretimed[0]
        self.drift = min(DRIFT, max_speed_change)
        self.steps: list[str] = []
        self.candidates = 0
        self._by_item: dict[int, list[Alignment]] = defaultdict(list)
        self._hinted_pitches: set[float] = set()
        self._middle = len(power) * FRAME_SECONDS / 4
        self._refiner = Refiner(view, self._unretimed, max_speed_change)

    @property
    def found(self) -> list[Alignment]:
        return [each for known in self._by_item.values() for each in known]

    def run(self, k: int | None, steps: Sequence[Step] = STEPS) -> list[Alignment]:
        if len(self.normal.audible) < 2 * LEAST_FRAMES:
            return []
        for step in steps:
            self.steps.append(step.name)
            for variant in self._variants(step):
                before = self._best()
                self._try(variant, step)
                # A rough speed may have found only a near copy of the right track. The exact one finds both.
                if (best := self._best()) and best is not before and best.is_retimed:
                    self._try(self._refiner.variant(best.speed, best.pitch, best.dominance), RETIMED)
                if k is not None and len({each.item for each in self.found if self._is_sure(each)}) >= k:
                    return self.found
        return self.found

    def _best(self) -> Alignment | None:
        return max(self.found, key=lambda each: each.score, default=None)

    def _variants(self, step: Step) -> Iterator[Verifier]:
        if step is not RETIMED:
            return iter(self._unretimed)
        return (
            Verifier(self.power, tempo, pitch, each.dominance)
            for each in self._unretimed
            if each.dominance > 1
            for tempo, pitch in retimings(self.max_speed_change)
            if tempo != 1 or abs(math.log(pitch)) > _NEAR_TEMPO or pitch in self._hinted_pitches
        )

    def _try(self, variant: Verifier, step: Step) -> None:
        key_bits, spare_bits = self.plan.key_bits, BITS - self.plan.key_bits
        words, trusted = variant.words_under(step.weighting), variant.trusted(step.weighting)
        rows = variant.audible[:: step.words]
        weak_bits = step.weak_bits(self.plan.weak_bits)
        if step.weighting == DENOISED:
            masks = variant.shared_weak_bits(key_bits, weak_bits)
        else:
            masks = variant.weak_bits(rows, key_bits, weak_bits, step.weighting)
        keys = words[rows] >> spare_bits
        probes, positions = self.view.probe(0, keys, masks >> spare_bits, longest=LONGEST_LIST)
        anchors, least = rows[probes], step.promising * self.plan.threshold
        scores = sieve(self.view.capsule, positions, anchors, words, trusted)
        # Agreement grows with the root of the length, and the sieve sees only a part of the clip.
        expected = least * math.sqrt(min(2 * _SIEVE_FRAMES / len(words), 1))
        if scores.max(initial=0) > _HINT * expected:
            self._hinted_pitches.add(variant.pitch)
        if not len(passed := np.flatnonzero(scores > _SIEVE_SLACK * expected)):
            return
        candidates = best_candidates(
            self.view, positions[passed], anchors[passed], scores[passed], step.candidates
        )
        self.candidates += len(candidates.items)
        if len(candidates.items):
            for alignment in variant.verify(self.view, candidates, self.drift, step.weighting, least):
                self._consider(alignment, step.weighting)

    def _consider(self, alignment: Alignment, weighting: int) -> None:
        if alignment.evidence < 0.8 * self.plan.threshold:
            return
        known = self._by_item[alignment.item]
        # Of a passage's repeats, and there can be hundreds, only the best is worth refining in full.
        if all(each.score < alignment.score for each in known):
            alignment = self._refiner.refined(alignment, weighting)
        else:
            alignment = self._refiner.simplified(alignment, weighting)
        place = alignment.at(self._middle)
        same = [each for each in known if abs(each.at(self._middle) - place) < SAME_PLACE]
        if alignment.evidence >= self.plan.threshold and all(each.score < alignment.score for each in same):
            known[:] = [each for each in known if each not in same] + [alignment]

    def _is_sure(self, alignment: Alignment) -> bool:
        return alignment.score >= SURE_SCORE and alignment.evidence >= 1.5 * self.plan.threshold


class QueryPart(NamedTuple):
    """A part of a query: its start in seconds, and a spectrum every half frame."""

    start: float
    power: Floats


def parts_of(chunks: Chunks) -> list[QueryPart]:
    parts = split(spectra(chunks, HOP // 2), PART_ROWS, MOST_PARTS, overlap=2)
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
