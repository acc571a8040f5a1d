"""Line a clip up with stored tracks, and measure how far their agreement is beyond chance."""

import math
from typing import NamedTuple

import numpy as np

from fpdb._kernels.audio import correlate, sweep
from fpdb.caching import cached_property
from fpdb.kinds.audio.chance import dependence, inflation, own_evidence, weights_dependence
from fpdb.kinds.audio.fingerprints import frame_counts, stored_words
from fpdb.kinds.audio.runs import Reals
from fpdb.kinds.audio.softbits import DENOISED, UNDER_NOISE, UNDER_SPEECH, SoftBits
from fpdb.kinds.audio.subprints import BITS, DOMINANCE, FRAME_SECONDS, RATE, WINDOW, Floats, Words
from fpdb.store import View
from fpdb.store.rows import Numbers

DRIFT = 0.022
"""How far a clip's tempo may be from that of the variant that finds it. At the ends of the 3 s that the sieve
compares, this is most of a frame."""
LEAST_FRAMES = 10
"""Any two sounds can agree for a moment, such as the 7 frames in which both rise out of silence."""
RETIMINGS = 30
"""About how many independent chances other speeds and pitches give an unrelated clip, for each normal one."""

# Near the middle of a broad optimum for excerpts in noise, in rooms and recorded with a phone.
_BAND_WHITENING, _TIME_WHITENING = 0.25, 0.12
_REDUNDANT = 0.1  # a correlation of neighbouring bits; music has -0.27, give or take 0.12
_LEAST_INFLATION = 1.6  # a little below the usual 1.8 of music; a short passage can seem to have less
_PLAIN_SHARE = 0.7  # Plain agreement is mostly above the evidence, so a line with less than this cannot win.
_SLACK = 2  # words, since a posting can be of the frame before or after the right one


class Alignment(NamedTuple):
    """At time `t` of a clip, a stored item is at `offset + speed * t`."""

    item: int
    offset: float
    speed: float
    pitch: float
    evidence: float
    """In standard deviations of what unrelated sound with the same rhythms would score."""
    score: float
    """The weighted share of the clip's bits that agree, less the share that differ."""
    dominance: float = DOMINANCE
    """That of the variant of the clip that matched."""

    @property
    def is_retimed(self) -> bool:
        return self.speed != 1 or self.pitch != 1

    def at(self, time: float) -> float:
        return self.offset + self.speed * time


class Candidates(NamedTuple):
    """Frames of items, each with the word of the clip that it may face."""

    items: Numbers
    frames: Reals
    anchors: Reals


class Verifier(SoftBits):
    """A variant of a clip that compares itself with stored items."""

    def verify(
        self, view: View, candidates: Candidates, drift: float, weighting: int, least: float
    ) -> list[Alignment]:
        """The best alignment near each candidate.

        Those whose plain agreement, as `sweep` gives it, is under `least` are not worth judging.
        """
        firsts, stored, lines = self._sweep(view, candidates, drift, weighting)
        promising = lines[:, 2] >= least
        if not promising.any():
            return []
        items, firsts, lines = candidates.items[promising], firsts[promising], lines[promising, :2].copy()
        evidence, scores = self._judge(stored[promising], lines, weighting)
        is_retimed = (lines[:, 1] != 2) | (self.tempo != 1) | (self.pitch != 1)
        evidence = np.where(is_retimed, _discounted(evidence), evidence)
        speeds = 2 * self.tempo / lines[:, 1]
        offsets = frame_time(firsts) - speeds * self.time(lines[:, 0])
        columns = (items, offsets, speeds, np.full(len(items), self.pitch), evidence, scores)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [Alignment(*row)._replace(dominance=self.dominance) for row in rows]

    def follow(self, view: View, rough: Alignment, drift: float, weighting: int = UNDER_NOISE) -> Alignment:
        """The best alignment near a rough one."""
        return self.verify(view, self._pivot(view, rough), drift, weighting, -np.inf)[0]

    def outdoing(self, view: View, rough: Alignment, weighting: int) -> Alignment | None:
        """An alignment near a rough one and at this variant's own speed, if it has as much evidence."""
        found = self.verify(view, self._pivot(view, rough), 0, weighting, _PLAIN_SHARE * rough.evidence)
        return found[0] if found and found[0].evidence >= rough.evidence else None

    def fit(self, view: View, rough: Alignment, weighting: int) -> tuple[float, Alignment]:
        """The weighted agreement near a rough alignment, and where. Unlike a score, it favours no tempo."""
        firsts, stored, lines = self._sweep(view, self._pivot(view, rough), 0, weighting)
        sums, squares, _ = correlate(stored, lines[:, :2].copy(), self.weights_under(weighting)[None])
        offset = (frame_time(firsts) - self.tempo * self.time(lines[:, 0])).item()
        return sums.item() / math.sqrt(squares.item() + 1e-9), rough._replace(offset=offset, speed=self.tempo)

    def _pivot(self, view: View, rough: Alignment) -> Candidates:
        """The middle of what the clip and the item share, where an error of speed matters least."""
        ends = (frame_time(np.array([0, *frame_counts(view, rough.item)])) - rough.offset) / rough.speed
        first, last = (min(max(word, 0), len(self.words)) for word in self.word_at(ends).tolist())
        middle = np.rint([(first + last) / 2])
        return Candidates(
            np.array([rough.item]), frame_at(rough.offset + rough.speed * self.time(middle)), middle
        )

    def _sweep(
        self, view: View, candidates: Candidates, drift: float, weighting: int
    ) -> tuple[Numbers, Words, Reals]:
        """For each candidate: where the stored words around it begin, those words, and the best line."""
        items, frames, anchors = candidates
        length = len(self.words) // 2
        margin = 3 + math.ceil(drift * length)
        firsts = np.floor(frames - anchors / 2).astype(np.int64) - margin
        stored = stored_words(view, items, firsts, length + 2 * margin)
        # Neighbouring steps part by one word over the length of the clip.
        count = int(drift * 2 * length)
        steps = 2 + np.array(sorted(range(-count, count + 1), key=abs)) / max(length, 1)
        words, trusted = self.words_under(weighting), self.trusted(weighting)
        return firsts, stored, sweep(stored, frames - firsts, anchors, steps, _SLACK, words, trusted)

    def time(self, words: Reals) -> Reals:
        """When in the clip the middle of a word is."""
        return (words + 1) * (FRAME_SECONDS / 2 / self.tempo) + WINDOW / 2 / RATE

    def word_at(self, times: Reals) -> Reals:
        return (times - WINDOW / 2 / RATE) / (FRAME_SECONDS / 2 / self.tempo) - 1

    def _judge(self, stored: Words, lines: Reals, weighting: int) -> tuple[Reals, Reals]:
        """The evidence and the score of each line, under the weighting that suits it best."""
        whitened = self._whitened_with_denoised if weighting == DENOISED else self._whitened
        sums, squares, faced = correlate(stored, lines, whitened)
        theirs, frames = dependence(faced), np.count_nonzero(faced, axis=1)
        if (key := (len(whitened), theirs.shape[2] // 2)) not in self._dependences:
            self._dependences[key] = weights_dependence(whitened[:, ::2], key[1])
        ours = self._dependences[key]
        evidence = sums / np.sqrt(np.maximum(inflation(theirs, ours), _LEAST_INFLATION) * squares + 1e-9)
        # The clicks at the ends of a tone are alike in all tones, however well they are weighted.
        evidence = np.minimum(evidence.max(axis=1), own_evidence(theirs, frames)) * (frames >= LEAST_FRAMES)
        # Denoising drops the part of a clip that is noise, which the score should count against it.
        return evidence, (correlate(stored, lines, self._weights)[0] / self._totals).max(axis=1).clip(0, 1)

    @cached_property
    def _dependences(self) -> dict[tuple[int, int], Floats]:
        """By the number of weightings and the spread."""
        return {}

    @cached_property
    def _totals(self) -> Floats:
        totals: Floats = np.abs(self._weights).sum(axis=(1, 2)) / 2 + 1e-9
        return totals

    @cached_property
    def _weights(self) -> Floats:
        return np.stack([self.weights_under(UNDER_NOISE), self.weights_under(UNDER_SPEECH)])

    @cached_property
    def _whitened(self) -> Floats:
        return self._whiten(self._weights)

    @cached_property
    def _whitened_with_denoised(self) -> Floats:
        return np.concatenate([self._whitened, self._whiten(self.weights_under(DENOISED)[None])])

    def _whiten(self, weights: Floats) -> Floats:
        """The weights of a matched filter, by (weighting, word, bit).

        Neighbouring bits share a band with opposite signs, so they mostly differ, and two that are equal are
        better evidence. Neighbouring frames share a frame in the same way, though their overlap hides it.
        In bands that hold only the skirt of a tone the bits are mostly equal, and so count for less.
        """
        words = self.words[self.audible]
        differ = np.unpackbits((words ^ words << 1).astype(">u4").view(np.uint8)).reshape(-1, BITS)[:, :-1]
        alike = 1 - 2 * differ.sum(axis=0, dtype=np.float32) / max(len(words), 1)
        coupling = np.where(alike > _REDUNDANT, -np.minimum(alike, 0.45), _BAND_WHITENING)
        across = weights @ (np.eye(BITS, dtype=np.float32) + np.diag(coupling, 1) + np.diag(coupling, -1))
        whitened: Floats = across.copy()
        whitened[:, 2:] += _TIME_WHITENING * across[:, :-2]
        whitened[:, :-2] += _TIME_WHITENING * across[:, 2:]
        if len(words) < len(self.words):
            whitened *= (_novelty(self.words) * (self.words != 0))[:, None]
        return whitened


def _novelty(words: Words) -> Floats:
    """From 0.1 to 1. Where a tone starts or stops, a few bits repeat across the bands and over 7 frames.

    That is too brief to show in a clip's autocorrelation, so such words are weighted down one by one.
    """
    at_an_edge = np.convolve(words == 0, np.ones(33))[16:-16] > 0
    changed = np.minimum(np.bitwise_count(words ^ words << 1), np.bitwise_count(words ^ np.roll(words, 2)))
    return np.where(at_an_edge, changed / 10, 1).clip(0.1, 1).astype(np.float32)  # Music changes 10 or more.


def frame_time(frames: Numbers | Reals) -> Reals:
    """When in its track the middle of a stored word is."""
    times: Reals = (frames + 0.5) * FRAME_SECONDS + WINDOW / 2 / RATE
    return times


def frame_at(times: Reals) -> Reals:
    return (times - WINDOW / 2 / RATE) / FRAME_SECONDS - 0.5


def _discounted(evidence: Reals) -> Reals:
    """What evidence is worth when it is the best of many speeds."""
    squares = np.square(evidence.clip(0)) - 2 * math.log(RETIMINGS)
    worth: Reals = np.sqrt(squares.clip(0))
    return worth
