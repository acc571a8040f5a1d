"""From stored chroma to what covers share: how the harmony moves, in short overlapping sections.

All results are whole numbers, so that every processor derives the same keys from a fingerprint.
"""

import hashlib
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fpdb.media.chroma import PITCH_CLASSES

UNIT = 127
"""The length of a whitened frame with a clear harmony."""
CONTEXT = 16  # frames on each side that a frame is compared with
FAINT = 13  # a change of chroma this small keeps 70% of the length, and noise less

STEPS = 8  # of a section
STEP_FRAMES = 4
FILTERS = 8
BINS = FILTERS * PITCH_CLASSES

Whitened = NDArray[np.int8]
Sections = NDArray[np.float32]


def whiten(chroma: NDArray[np.uint8]) -> Whitened:
    """How each frame differs from those around it, with every pitch class given a like say.

    The scale, a drone and the timbre are thereby removed. Unrelated pieces share those too.
    """
    frames = chroma.astype(np.int64)
    sounding = chroma.any(axis=1, keepdims=True)
    usual = _sums_around(frames, CONTEXT) / np.maximum(_sums_around(sounding, CONTEXT), 1)
    changes = _centred(np.rint(frames - usual) * sounding)
    powers = _sums_around(changes**2, 2 * CONTEXT) + 1
    typical = powers.mean(axis=1, keepdims=True)
    changes = _centred(np.rint(changes * np.sqrt(typical / (powers + typical / 5))))
    lengths = np.sqrt((changes**2).sum(axis=1, keepdims=True) + FAINT**2)
    whitened: Whitened = np.rint(UNIT * changes / lengths).astype(np.int8)
    return whitened


def sections(frames: Whitened, starts: NDArray[np.intp], step: float) -> tuple[NDArray[np.intp], Sections]:
    """Those of the starts at which a lively section fits, and each such section as `STEPS` sums of frames.

    A step is `step` frames long. Ends that fall inside a frame take their share of it.
    """
    starts = starts[starts + STEPS * step <= len(frames)]
    padded = np.concatenate([frames, np.zeros((1, PITCH_CLASSES), np.int8)]).astype(np.float32)
    before = np.cumsum(padded, axis=0, dtype=np.float64) - padded
    whole, part = np.divmod(np.arange(STEPS + 1) * step, 1)
    edges = starts[:, None] + whole.astype(np.intp)
    steps = np.diff(before[edges] + part[:, None] * padded[edges], axis=1)
    flat = np.rint(steps - steps.mean(axis=1, keepdims=True)).reshape(-1, STEPS * PITCH_CLASSES)
    lively = (flat**2).sum(axis=1) > STEPS * (UNIT * step / 8) ** 2
    return starts[lively], flat[lively].astype(np.float32)


def bins(flat: Sections, table: int) -> Sections:
    """Each section's response to the table's `FILTERS` patterns, in all twelve keys.

    Transposing the music only moves responses among the bins, as `TRANSPOSED` says.
    """
    return flat @ _patterns(table)  # sums stay below 2^24, so float32 is exact in any order


TRANSPOSED = np.stack(
    [np.roll(np.arange(BINS).reshape(FILTERS, -1), up, axis=1).ravel() for up in range(PITCH_CLASSES)]
)
"""`TRANSPOSED[semitones, bin]` is where a bin goes when the music is played that much lower."""


@cache
def _patterns(table: int) -> Sections:
    """Random signs. They come from a standard hash, which unlike a random generator can never change."""
    noise = hashlib.shake_128(b"fpdb covers %d" % table).digest(FILTERS * STEPS * PITCH_CLASSES // 8)
    signs = np.unpackbits(np.frombuffer(noise, np.uint8)).reshape(FILTERS, STEPS, PITCH_CLASSES) * 2.0 - 1
    in_keys = np.stack([np.roll(signs, up, axis=2) for up in range(PITCH_CLASSES)], axis=1)
    return np.ascontiguousarray(in_keys.reshape(BINS, -1).T, np.float32)


def _centred(frames: NDArray[np.float64]) -> NDArray[np.int64]:
    centred: NDArray[np.int64] = np.rint(frames - frames.mean(axis=1, keepdims=True)).astype(np.int64)
    return centred


def _sums_around(values: NDArray[np.int64] | NDArray[np.bool_], reach: int) -> NDArray[np.int64]:
    totals = np.zeros((len(values) + 2 * reach + 1, values.shape[1]), np.int64)
    totals[reach + 1 : reach + 1 + len(values)] = values
    np.cumsum(totals, axis=0, out=totals)
    return totals[2 * reach + 1 :] - totals[: len(values)]
