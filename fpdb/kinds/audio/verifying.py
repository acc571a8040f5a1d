"""Line a clip up with stored tracks, and measure how far their agreement is beyond chance."""

import functools
import math
from typing import NamedTuple

import numpy as np

from fpdb._kernels.audio import autocorrelation, correlate, sweep
from fpdb.kinds.audio.runs import Reals
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, RATE, WINDOW, Floats, SoftBits, Words
from fpdb.store import View
from fpdb.store.rows import Numbers

DRIFT = 0.022
"""How far a clip's tempo may be from that of the reading that finds it."""
LEAST_FRAMES = 10
"""Any two sounds can agree for a moment, for instance as both rise out of silence."""
RETIMINGS = 30
"""About how many independent chances the other speeds give a stranger, for each at the normal speed."""

LAGS, SPREAD = 48, 3
"""Over how many frames and bands the bits' dependence on one another is measured."""

_LEAST_INFLATION = 2.0
_SLACK = 2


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

    def at(self, time: float) -> float:
        return self.offset + self.speed * time


class Verifier(SoftBits):
    """A reading that compares itself with stored items."""

    def verify(
        self,
        view: View,
        items: Numbers,
        frames: Reals,
        anchors: Reals,
        drift: float,
        trusted: Words,
        least: float,
    ) -> list[Alignment]:
        """The best alignment near each guess that an item's frame faces a word of this reading.

        Those whose plain agreement, as `sweep` gives it, is under `least` are not worth judging.
        """
        length = len(self.words) // 2
        margin = 3 + math.ceil(drift * length)
        firsts = np.floor(frames - anchors / 2).astype(np.int64) - margin
        stored = view.windows(items, 4 * firsts, 4 * (length + 2 * margin)).view(np.uint32)
        # Neighbouring steps part by one word over the length of the clip.
        count = int(drift * 2 * length)
        steps = 2 + np.array(sorted(range(-count, count + 1), key=abs)) / max(length, 1)

        lines = sweep(stored, frames - firsts, anchors, steps, _SLACK, self.words, trusted)
        promising = lines[:, 2] >= least
        if not promising.any():
            return []
        items, firsts, lines = items[promising], firsts[promising], lines[promising, :2].copy()
        evidence, scores = self._judge(stored[promising], lines)
        evidence = np.where((lines[:, 1] != 2) | (self.tempo != 1), _discounted(evidence), evidence)
        speeds = 2 * self.tempo / lines[:, 1]
        offsets = frame_time(firsts) - speeds * self.time(lines[:, 0])
        columns = (items, offsets, speeds, np.full(len(items), self.pitch), evidence, scores)
        return [Alignment(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

    def follow(self, view: View, guess: Alignment, drift: float) -> Alignment:
        """The best alignment near a guess."""
        middle = np.array([len(self.words) // 2], np.float64)
        frame = frame_at(guess.offset + guess.speed * self.time(middle))
        return self.verify(view, np.array([guess.item]), frame, middle, drift, self.trusted(), -np.inf)[0]

    def time(self, words: Reals) -> Reals:
        """When in the clip the middle of a word is."""
        return (words + 1) * (FRAME_SECONDS / 2 / self.tempo) + WINDOW / 2 / RATE

    def word_at(self, times: Reals) -> Reals:
        return (times - WINDOW / 2 / RATE) / (FRAME_SECONDS / 2 / self.tempo) - 1

    def _judge(self, stored: Words, lines: Reals) -> tuple[Reals, Reals]:
        """The evidence and the score of each line, under the weighting that suits it best.

        Frames overlap and music repeats, so bits are far from independent. By Bartlett's formula, that
        inflates the variance of a chance correlation by the product of both sides' autocorrelations.
        """
        sums, squares, faced = correlate(stored, lines, self.weights)
        inflation = np.einsum("rls,wls->rw", autocorrelation(faced, LAGS, SPREAD), self._autocorrelation)
        evidence = sums / np.sqrt(np.maximum(inflation, _LEAST_INFLATION) * squares + 1e-9)
        evidence[np.count_nonzero(faced, axis=1) < LEAST_FRAMES] = 0
        return evidence.max(axis=1), np.clip((sums / self._total_weights).max(axis=1), 0, 1)

    @functools.cached_property
    def _total_weights(self) -> Reals:
        totals: Reals = np.abs(self.weights).sum(axis=(1, 2), dtype=np.float64) / 2 + 1e-9
        return totals

    @functools.cached_property
    def _autocorrelation(self) -> Floats:
        """Of the weights, by (weighting, lag, shift). A lag counts twice, for itself and its negative."""
        weights = self.weights[:, ::2]
        shape = (-(-(weights.shape[1] + LAGS) // 32) * 32, BITS + 4)
        spectrum = np.fft.rfft2(weights, shape, norm="ortho")  # scaled, so in single precision
        products = np.fft.irfft2(np.square(spectrum.real) + np.square(spectrum.imag), shape)
        products = products[:, :LAGS, np.arange(-SPREAD, SPREAD + 1)] / (products[:, :1, :1] + 1e-9)
        products[:, 1:] *= 2
        return products.astype(np.float32)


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
