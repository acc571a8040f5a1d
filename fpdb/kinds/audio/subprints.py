"""Haitsma-Kalker subfingerprints: a 32-bit word for each frame of sound.

A bit says whether the difference in energy between two neighbouring bands has grown since the frame before.
The top bit is for the lowest bands. A frame whose sound lies above the usual bands takes its word from the
treble bands instead. A word of 0 stands for a frame that tells nothing: silence, or a steady tone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import band_changes, band_energies
from fpdb.kinds.audio import treble
from fpdb.media.decode import Chunks, resampled
from fpdb.media.fourier import power_spectra

Floats = NDArray[np.float32]
Words = NDArray[np.uint32]

# These constants are part of the file format.
RATE = 4410
WINDOW = 1280
HOP = 200
BITS = 32
FRAME_SECONDS = HOP / RATE
SPAN_SECONDS = (WINDOW + HOP) / RATE
"""How much sound goes into one word."""

# From 110 to 1750 Hz, 20 Hz wide at the bottom and 105 at the top. Music holds out longest against noise in
# its low notes, yet three quarters of the bands lie above 300 Hz, where small speakers and telephones begin.
EDGES = np.geomspace(110 + 250, treble.LOWEST + 250, BITS + 2) - 250
HIGHEST_PITCH = 1.25
BINS = 640  # up to the top edge at that pitch
_LOW_COLUMNS = BITS + 2
_FIRST_BIN = 6  # 20 Hz, which leaves out a constant offset

SILENCE = 1e-10
"""A full-scale sine has an energy of about 1e5, so this is 150 dB below: under the last bit of 24."""
_ROUNDING = 1e-15  # Rounding a constant offset leaves about a hundredth of this share of it in a bin.

DOMINANCE = 10.0
"""A stored word is from the treble bands if they have this many times the energy that lies below them."""
_LEAST_RATE = 16_000  # At a lower rate, many treble bands would be empty, and so alike in all recordings.

# A frame is a steady tone if its bands together change by less than the first share of its energy, and only a
# few bands by more than the second and by twice the first of their own.
# Music that plays 40 dB below a tone still changes most bands by more.
_STEADY, _STILL, _FEW = 0.02, 1e-7, 8


class Changes(NamedTuple):
    """By (word, bit)."""

    values: Floats
    """The quantities whose signs are the bits. They are 0 in a word that tells nothing."""
    levels: Floats
    """The energy in the two bands and two frames that each was taken from."""
    in_treble: NDArray[np.bool_]
    """By word."""


def spectra(chunks: Chunks, hop: int, dominance: float = 1.0, least_rate: float = 8000) -> Iterator[Floats]:
    """Power spectra, one every `hop` samples, in batches. A row is `BINS` bins and then the treble's columns.

    The treble is left at zero in frames where it is far from having `dominance` times the energy below it.
    """
    high, first = treble.Treble(WINDOW, RATE, least_rate), 0
    top = round(treble.LOWEST * WINDOW / RATE)
    for power in power_spectra(resampled(high.watch(chunks), RATE), WINDOW, hop, BINS):
        power[power[:, _FIRST_BIN:top:64].max(axis=1) < _ROUNDING * power[:, 0]] = 0
        times = np.arange(first, first + len(power), dtype=np.float64) * (hop / RATE)
        least = _row_sums(power[:, :top]) * np.float32(1.5 + dominance / 2) + np.float32(SILENCE)
        yield np.concatenate([power, high.spectra(times, least)], axis=1)
        first += len(power)


def subprints(chunks: Chunks) -> Words:
    """The words of a recording, as they are stored."""
    words = [np.empty(0, np.uint32)]
    power = np.empty((0, BINS + treble.COLUMNS), np.float32)
    for batch in spectra(chunks, HOP, DOMINANCE, _LEAST_RATE):
        power = np.concatenate([power[-1:], batch])
        words.append(words_from(energies(power)))
    return np.concatenate(words)


def words_from(bands: Floats) -> Words:
    """The words between rows of `energies` that are a frame apart."""
    return pack(changes(bands, 1).values > 0)


def low_energies(power: Floats, pitch: float = 1.0) -> Floats:
    """The energy below the bands and in each band, for sound whose frequencies are `pitch` times too high."""
    return band_energies(power, np.concatenate([[_FIRST_BIN], EDGES * (pitch * WINDOW / RATE) + 0.5]))


def energies(power: Floats, pitch: float = 1.0) -> Floats:
    """`low_energies`, followed if any frame has treble by the energy in each treble band and above them."""
    low = low_energies(power, pitch)
    if not has_treble(power):
        return low
    return np.concatenate([low, band_energies(power, BINS + treble.edges(pitch))], axis=1)


def has_treble(power: Floats) -> bool:
    return bool(power[:, BINS].any())


def changes(bands: Floats, lag: int, dominance: float = DOMINANCE) -> Changes:
    """Compare each frame's `energies` with those `lag` rows before."""
    values, levels = band_changes(bands, 1, lag, SILENCE)
    in_treble = np.zeros(len(values), bool)
    movements = np.abs(bands[lag:] - bands[:-lag])
    if bands.shape[1] > _LOW_COLUMNS:
        below, above = (_means(each, lag) for each in np.split(bands[:, :-1], [_LOW_COLUMNS], axis=1))
        in_treble = above / np.float32(dominance) > below
        # A steady whistle must not take the place of the music beneath it.
        in_treble &= _row_sums(movements[:, _LOW_COLUMNS:-1]) > _STEADY * above
        if in_treble.any():
            high_values, high_levels = band_changes(bands, _LOW_COLUMNS, lag, SILENCE)
            values[in_treble], levels[in_treble] = high_values[in_treble], high_levels[in_treble]

    totals = _means(bands, lag)
    if len(calm := np.flatnonzero(_row_sums(movements) < _STEADY * totals)):
        least = np.maximum(_STILL * totals[calm, None], _STEADY * (bands[calm] + bands[calm + lag]))
        values[calm[np.count_nonzero(movements[calm] > least, axis=1) < _FEW]] = 0
    return Changes(values, levels, in_treble)


def _means(bands: Floats, lag: int) -> Floats:
    """For each word, the mean energy of its two frames."""
    sums = _row_sums(bands)
    return (sums[lag:] + sums[:-lag]) * np.float32(0.5)


def _row_sums(values: Floats) -> Floats:
    """Several times quicker than `sum` on short rows."""
    sums: Floats = np.einsum("ij->i", values)
    return sums


def pack(bits: NDArray[np.bool_]) -> Words:
    return np.packbits(bits, axis=None).view(">u4").astype(np.uint32)
