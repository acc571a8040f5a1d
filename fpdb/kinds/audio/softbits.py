"""A clip's words with the reliability of each bit, under several assumptions about what damaged the clip."""

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import denoise
from fpdb.caching import cached_property
from fpdb.kinds.audio.subprints import (
    BINS,
    BITS,
    DOMINANCE,
    Changes,
    Floats,
    Words,
    changes,
    energies,
    low_energies,
    pack,
)

UNDER_NOISE, UNDER_SPEECH, DENOISED = range(3)
"""The weightings of a clip's bits."""

_MASKED = 1e-5  # A codec keeps nothing that lies 50 dB below the rest of its frame.

# The filter's constants gave the most evidence at the true alignment, for excerpts in pink noise and in
# simulated rooms, other than those of the evaluation. The optimum is broad.
_GROUP = 16  # bins that share an estimate of the noise
_REACH = 10  # rows on each side over which a bin's power is averaged: about a note
_HALF_GAIN = 4.0  # A bin with so many times the power of the noise is halved.
_NOISE_LEFT = 0.2  # the share of the noise that passes the filter
_NOISE_SCALE = 14.0  # puts the margins on the scale of those without the filter

_DOUBTFUL = (0.33, 0.33, 0.55)
"""By weighting, the share of a clip's bits that a plain comparison does better without."""


class SoftBits:
    """A clip's words, two to a frame, on the assumption that it was played at some tempo and pitch.

    `power` has a spectrum every half frame. The words are spaced as the original's would be. `dominance`
    decides which of them come from the treble bands.
    """

    def __init__(
        self, power: Floats, tempo: float = 1.0, pitch: float = 1.0, dominance: float = DOMINANCE
    ) -> None:
        self.power, self.tempo, self.pitch, self.dominance = power, tempo, pitch, dominance
        self._changes = self._retimed_changes(energies(power, pitch))
        values, levels, self.in_treble = self._changes
        self.words = pack(values > 0)
        self.audible = np.flatnonzero(self.words)

        # The noise in a band is taken to be the level that the band stays under for a fifth of the time.
        rows = self.audible[::2]
        self._floor = _quantile(levels[rows[~self.in_treble[rows]]], 0.2)
        if self.in_treble.any():
            treble_floor = _quantile(levels[rows[self.in_treble[rows]]], 0.2)
            self._floor = np.where(self.in_treble[:, None], treble_floor, self._floor)
        self._floor = np.maximum(self._floor, np.einsum("ij->i", levels)[:, None] * np.float32(_MASKED))
        self._margins = _margins(self._changes, self._floor)
        self._trusted: dict[int, Words] = {}

    def _retimed_changes(self, bands: Floats) -> Changes:
        if self.tempo != 1:
            times = np.arange(0, len(bands) - 1.001, 1 / self.tempo)
            rows, shares = times.astype(np.intp), (times % 1).astype(np.float32)[:, None]
            bands = bands[rows] * (1 - shares) + bands[rows + 1] * shares
        return changes(bands, 2, self.dominance)

    def _signed(self, weighting: int) -> Floats:
        if weighting == UNDER_NOISE:
            return self._margins
        return self._under_speech if weighting == UNDER_SPEECH else self._denoised

    def weights_under(self, weighting: int) -> Floats:
        """Each bit's sign times its worth, by (word, bit)."""
        return self._under_speech if weighting == UNDER_SPEECH else _saturated(self._signed(weighting))

    def words_under(self, weighting: int) -> Words:
        """The likeliest words. Only denoising changes any bit."""
        return pack(self._denoised > 0) if weighting == DENOISED else self.words

    def reliability(self, weighting: int = UNDER_NOISE) -> Floats:
        """By (word, bit): higher for bits that are likelier to be right."""
        return np.abs(self._signed(weighting))

    def trusted(self, weighting: int = UNDER_NOISE) -> Words:
        """Masks of the bits that are worth comparing: the more reliable ones of the clip's."""
        if weighting not in self._trusted:
            reliability = self.reliability(weighting)
            least = _quantile(reliability[self.audible[::4]].ravel(), _DOUBTFUL[weighting])
            self._trusted[weighting] = pack(reliability > least)
        return self._trusted[weighting]

    def weak_bits(
        self, rows: NDArray[np.intp], key_bits: int, count: int, weighting: int = UNDER_NOISE
    ) -> Words:
        """For some words, masks of the `count` bits of the top `key_bits` that are likeliest to be wrong."""
        masks: Words = _masks(self._ranks(rows, key_bits, weighting)[:, :count]).sum(axis=1, dtype=np.uint32)
        return masks

    def shared_weak_bits(self, key_bits: int, count: int) -> Words:
        """Masks for the denoised audible words, with as many keys as `count` weak bits in each would give.

        A further weak bit doubles a word's keys. It goes to the word where it adds the most chance of a hit
        for each key, so words that are nearly all noise get few.
        """
        ranks = self._ranks(self.audible, key_bits, DENOISED)
        chances = 0.5 + 0.45 * _saturated(ranks.view(np.float32))  # that each bit is right
        most = min(count + 3, key_bits - 1)
        hits = np.cumprod(chances[:, ::-1], axis=1)[:, ::-1][:, : most + 1]
        keys = 2.0 ** np.arange(most)
        gains = np.minimum.accumulate(np.diff(hits, axis=1) / keys, axis=1)
        order = np.argsort(-gains, axis=None, kind="stable")
        chosen = np.zeros(gains.shape, bool)
        chosen.flat[order] = np.cumsum(keys[order % most]) <= len(ranks) * (2**count - 1)
        masks: Words = (_masks(ranks[:, :most]) * chosen).sum(axis=1, dtype=np.uint32)
        return masks

    def _ranks(self, rows: NDArray[np.intp], key_bits: int, weighting: int) -> Words:
        """Each word's reliabilities in rising order, as bit patterns that end in the number of the bit."""
        ranks = np.abs(self._signed(weighting)[rows, :key_bits]).view(np.uint32) & ~np.uint32(31)
        return np.sort(ranks | np.arange(BITS - 1, BITS - 1 - key_bits, -1, dtype=np.uint32), axis=1)

    @cached_property
    def _under_speech(self) -> Floats:
        """What stands out is the speaker. The music is heard in the pauses and between the harmonics."""
        values, levels, _ = self._changes
        loudness = np.exp(np.log(levels).mean(axis=1, keepdims=True))
        pauses = np.minimum(1.5 * _quantile(loudness[self.audible], 0.15) / loudness, 1)
        valleys = np.minimum(3 * self._floor / levels, 1)
        weights: Floats = np.tanh(20 * values / levels) * np.sqrt(pauses * valleys)
        return weights

    @cached_property
    def _denoised(self) -> Floats:
        """The margins after a Wiener filter. Notes fill only a few of a band's bins, and noise fills all."""
        noise = _noise(self.power[self.audible[::6].clip(max=len(self.power) - 1)])
        in_bands, widths = low_energies(np.stack([noise, np.ones_like(noise)]), self.pitch)
        bands = low_energies(denoise(self.power, noise * _HALF_GAIN, _REACH), self.pitch)
        density = in_bands / widths
        floor = _NOISE_SCALE * (density[1:-1] + density[2:]) / 2 + np.float32(1e-20)
        margins = _margins(self._retimed_changes(bands + _NOISE_LEFT * in_bands), floor)
        unchanged = self.in_treble | (self.words == 0)
        margins[unchanged] = self._margins[unchanged]
        return margins


def _masks(ranks: Words) -> Words:
    return np.uint32(1) << (ranks & np.uint32(31))


def _margins(changes: Changes, floor: Floats) -> Floats:
    """Noise moves a band's energy by about the geometric mean of that energy and its own."""
    return np.asarray(changes.values / np.sqrt(changes.levels) / np.sqrt(floor), np.float32)


def _saturated(margins: Floats) -> Floats:
    weights: Floats = np.tanh(margins * np.float32(3))
    return weights


def _noise(power: Floats) -> Floats:
    """The mean power of the noise in each bin, from the quietest quarter of the cells around it."""
    cells = power[:, :BINS].reshape(len(power), BINS // _GROUP, _GROUP).transpose(0, 2, 1)
    quartiles = _quantile(cells.reshape(-1, BINS // _GROUP), 0.25)
    means = quartiles / -np.log(0.75)  # The power of noise has an exponential distribution.
    middles = np.arange(0, BINS, _GROUP) + (_GROUP - 1) / 2
    return np.asarray(np.interp(np.arange(BINS), middles, means), np.float32)


def _quantile(values: Floats, share: float) -> Floats:
    """Along the first axis; 1 if it is empty. Many times quicker than `np.quantile` on small arrays."""
    if not len(values):
        return np.ones(values.shape[1:], np.float32)
    rank = int(share * len(values))
    quantile: Floats = np.partition(values, rank, axis=0)[rank]
    return quantile
