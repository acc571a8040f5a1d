"""Haitsma-Kalker subfingerprints: a 32-bit word for each frame of sound.

A bit says whether the difference in energy between two neighbouring bands has grown since the frame before.
The top bit is for the lowest bands, and a word of 0 stands for silence.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import band_energies
from fpdb.media.fourier import power_spectra

Floats = NDArray[np.float32]
Words = NDArray[np.uint32]

RATE = 4410
WINDOW = 1280
HOP = 200
BITS = 32
FRAME_SECONDS = HOP / RATE
SPAN_SECONDS = (WINDOW + HOP) / RATE
"""How much sound goes into one word."""
UNDER_NOISE, UNDER_SPEECH = range(2)
"""The weightings of a clip's bits."""

# From 110 to 1750 Hz, 20 Hz wide at the bottom and 105 at the top. Music holds out longest against noise in
# its low notes, yet three quarters of the bands lie above 300 Hz, where small speakers and telephones begin.
EDGES = np.geomspace(110 + 250, 1750 + 250, BITS + 2) - 250
HIGHEST_PITCH = 1.25
BINS = 640  # up to the top edge at that pitch

# A full-scale sine has an energy of about 1e5, so this is 150 dB below: under the last bit of 24.
SILENCE = 1e-10


def spectra(chunks: Iterable[Floats], hop: int) -> Iterator[Floats]:
    """Power spectra, one every `hop` samples, in batches."""
    return power_spectra(chunks, WINDOW, hop, BINS)


def subprints(chunks: Iterable[Floats]) -> Words:
    """The words of a recording, as they are stored."""
    words = [np.empty(0, np.uint32)]
    bands = np.empty((0, BITS + 1), np.float32)
    for power in spectra(chunks, HOP):
        bands = np.concatenate([bands[-1:], energies(power)])
        words.append(pack(changes(bands, 1) > 0))
    return np.concatenate(words)


def energies(power: Floats, pitch: float = 1.0) -> Floats:
    """The energy in each band, for sound whose frequencies are `pitch` times what they should be."""
    return band_energies(power, EDGES * (pitch * WINDOW / RATE) + 0.5)


def changes(bands: Floats, lag: int) -> Floats:
    """The quantities whose signs are the bits. They are 0 next to a silent frame."""
    slopes = bands[:, :-1] - bands[:, 1:]
    audible = bands.max(axis=1, keepdims=True) > SILENCE
    return np.where(audible[lag:] & audible[:-lag], slopes[lag:] - slopes[:-lag], np.float32(0))


def pack(bits: NDArray[np.bool_]) -> Words:
    return np.packbits(bits, axis=None).view(">u4").astype(np.uint32)


class SoftBits:
    """A clip's words, two to a frame, on the assumption that it was played at some tempo and pitch.

    `power` has a spectrum every half frame. The words are spaced as the original's would be.
    """

    def __init__(self, power: Floats, tempo: float = 1.0, pitch: float = 1.0) -> None:
        self.tempo, self.pitch = tempo, pitch
        bands = energies(power, pitch)
        if tempo != 1:
            times = np.arange(0, len(bands) - 1.001, 1 / tempo)
            rows, shares = times.astype(np.intp), (times % 1).astype(np.float32)[:, None]
            bands = bands[rows] * (1 - shares) + bands[rows + 1] * shares
        self._changes = changes(bands, 2)
        self.words = pack(self._changes > 0)
        self.audible = np.flatnonzero(self.words)

        pairs = bands[:, :-1] + bands[:, 1:]
        self._levels = pairs[2:] + pairs[:-2] + np.float32(SILENCE)
        self._floor = _quantile(self._levels[self.audible[::2]], 0.2)
        # Noise moves a band's energy by about the geometric mean of that energy and its own.
        self._margins = self._changes / np.sqrt(self._levels) / np.sqrt(self._floor)
        self._trusted: dict[int, Words] = {}

    def reliability(self, weighting: int = UNDER_NOISE) -> Floats:
        """By (word, bit): higher for bits that are likelier to be right."""
        return np.abs(self._margins if weighting == UNDER_NOISE else self.weights[weighting])

    def trusted(self, weighting: int = UNDER_NOISE) -> Words:
        """Masks of the bits that are worth comparing: all but the least reliable third of the clip's."""
        if weighting not in self._trusted:
            reliability = self.reliability(weighting)
            least = _quantile(reliability[self.audible[::4]].ravel(), 0.33)
            self._trusted[weighting] = pack(reliability > least)
        return self._trusted[weighting]

    def weak_bits(
        self, rows: NDArray[np.intp], key_bits: int, count: int, weighting: int = UNDER_NOISE
    ) -> Words:
        """For some words, masks of the `count` bits of the top `key_bits` that are likeliest to be wrong."""
        # Reliabilities sort as their bit patterns do, which leaves room for a bit's number at the bottom.
        ranks = self.reliability(weighting)[rows, :key_bits].view(np.uint32) & ~np.uint32(31)
        ranks |= np.arange(BITS - 1, BITS - 1 - key_bits, -1, dtype=np.uint32)
        weakest = np.sort(ranks, axis=1)[:, :count] & np.uint32(31)
        masks: Words = (np.uint32(1) << weakest).sum(axis=1, dtype=np.uint32)
        return masks

    @functools.cached_property
    def weights(self) -> Floats:
        """Each bit's sign times its worth, by (weighting, word, bit), for two kinds of interference.

        Under steady noise, what stands out is the music. Under speech it is the speaker, and the music is
        heard in the pauses and between the harmonics.
        """
        under_noise = np.tanh(self._margins * np.float32(3))
        loudness = np.exp(np.log(self._levels).mean(axis=1, keepdims=True))
        pauses = np.minimum(1.5 * _quantile(loudness[self.audible], 0.15) / loudness, 1)
        valleys = np.minimum(3 * self._floor / self._levels, 1)
        under_speech = np.tanh(20 * self._changes / self._levels) * np.sqrt(pauses * valleys)
        return np.stack([under_noise, under_speech])


def _quantile(values: Floats, share: float) -> Floats:
    """Along the first axis; 1 if it is empty. Many times quicker than `np.quantile` on small arrays."""
    if not len(values):
        return np.ones(values.shape[1:], np.float32)
    rank = int(share * len(values))
    quantile: Floats = np.partition(values, rank, axis=0)[rank]
    return quantile
