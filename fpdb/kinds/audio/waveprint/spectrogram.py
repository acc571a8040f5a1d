"""The coarse spectrogram that Waveprint treats as a picture: a byte for each band of each frame.

A level counts half decibels up to 255, which is the recording's loudest. 0 stands for silence.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import band_energies
from fpdb._kernels.wavelets import NO_WAVELET, top_wavelets
from fpdb.media.fourier import power_spectra

Floats = NDArray[np.float32]
Levels = NDArray[np.uint8]

RATE = 5512.5
WINDOW = 2048
# The customary hop is 64, with segments of 128 frames. Frames that close are so alike that hardly any
# of the strongest wavelets is finer than four of them, so a quarter of the frames does as well.
HOP = 256
SEGMENT = 32
BANDS = 32
EDGES = np.geomspace(318, 2000, BANDS + 1)
FRAME_SECONDS = HOP / RATE
TOP_WAVELETS = 200
SILENCE = 1e-9  # under the last bit of 24

# Compressed, so that the loudest notes do not take all the wavelets. Whole numbers add up alike everywhere.
_HEIGHTS = np.rint(16000 * 10 ** ((np.arange(256) - 255) / 80)).astype(np.float32) * (np.arange(256) > 0)


def spectrogram(chunks: Iterable[Floats], tempo: float = 1.0, pitch: float = 1.0) -> Levels:
    """The levels of the original, as frame x band, if these samples are it at that tempo and pitch."""
    hop, edges = round(HOP / tempo), EDGES * (pitch * WINDOW / RATE) + 0.5
    batches = [
        band_energies(power, edges) for power in power_spectra(chunks, WINDOW, hop, int(edges[-1]) + 1)
    ]
    energies = np.concatenate([np.empty((0, BANDS), np.float32), *batches])
    decibels = 10 * np.log10(np.maximum(energies, SILENCE) / energies.max(initial=SILENCE))
    return np.asarray(np.rint(255 + 2 * decibels).clip(0) * (energies > SILENCE), np.uint8)


def wavelets(levels: Levels, starts: NDArray[np.int64]) -> NDArray[np.uint16]:
    """The signs of the strongest wavelets of the segments that begin at these frames.

    A segment may overhang the ends, where it repeats the first or the last frame.
    """
    codes = np.empty((len(starts), TOP_WAVELETS), np.uint16)
    for first in range(0, len(starts), 256):
        frames = (starts[first : first + 256, None] + np.arange(SEGMENT)).clip(0, len(levels) - 1)
        segments = levels[frames]
        some = top_wavelets(_HEIGHTS[segments], TOP_WAVELETS)
        some[np.ptp(segments, axis=1).max(axis=1) <= 1] = NO_WAVELET  # silence, or a steady tone
        codes[first : first + 256] = some
    return codes


def texture(levels: Levels) -> Floats:
    """From -1 to 1, how the slope between neighbouring bands changes. It is 0 in silence.

    Loudness, equalisation and held notes leave no trace in it, so unrelated music hardly correlates.
    """
    heights = _HEIGHTS[levels] ** 2
    slopes, sums = np.diff(heights), heights[..., 1:] + heights[..., :-1]
    earlier, later = sums[..., :-1, :], sums[..., 1:, :]
    change = np.diff(slopes, axis=-2) / (earlier + later + 1)
    result = np.zeros(slopes.shape, np.float32)
    result[..., 1:, :] = np.tanh(30 * change) * ((earlier > 0) & (later > 0))
    return result
