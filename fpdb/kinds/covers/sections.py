"""From stored chroma to what covers share: how the harmony moves, in short overlapping sections.

All results are whole numbers, so that every processor derives the same keys from a fingerprint.
"""

import hashlib
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.covers import sum_steps
from fpdb.kinds.covers.chroma import PITCH_CLASSES
from fpdb.kinds.products import product

UNIT = 127
"""The length of a whitened frame with a clear harmony."""
FAINT = 13  # a change of chroma this small keeps 70% of the length, and noise less

STEPS = 8  # of a section
FILTERS = 8
BINS = FILTERS * PITCH_CLASSES

Frames = NDArray[np.uint8]
Whitened = NDArray[np.int8]
Sections = NDArray[np.float32]


class Scale(NamedTuple):
    """How closely to listen."""

    context: int
    """A frame is compared with this many on each side."""
    step: int
    """The frames in a step of a section."""


CHORDS = Scale(context=16, step=4)
NOTES = Scale(context=4, step=2)


def whiten(chroma: Frames, scale: Scale) -> Whitened:
    """How each frame differs from those around it, with every pitch class given a like say.

    The mode, a drone and the timbre are thereby removed. Unrelated pieces share those too.
    """
    frames = chroma.astype(np.int64)
    sounding = chroma.max(axis=1, keepdims=True) > 0
    usual = _sums_around(frames, scale.context) / np.maximum(_sums_around(sounding, scale.context), 1)
    changes = _centred(np.rint(frames - usual) * sounding)
    powers = _sums_around(changes**2, 2 * scale.context) + 1
    typical = powers.mean(axis=1, keepdims=True)
    changes = _centred(np.rint(changes * np.sqrt(typical / (powers + typical / 5))))
    lengths = np.sqrt((changes**2).sum(axis=1, keepdims=True) + FAINT**2)
    whitened: Whitened = np.rint(UNIT * changes / lengths).astype(np.int8)
    return whitened


def sections(frames: Whitened, starts: NDArray[np.intp], step: float) -> tuple[NDArray[np.intp], Sections]:
    """Those of the starts at which a lively section fits, and each such section as `STEPS` sums of frames.

    A step is `step` frames long. Ends that fall inside a frame take their share of it.
    """
    starts = starts[STEPS * step <= len(frames) - starts]
    flat = sum_steps(frames, starts, step, STEPS)
    lively = np.einsum("ij,ij->i", flat, flat) > STEPS * (UNIT * step / 8) ** 2
    return starts[lively], flat[lively]


def bins(flat: Sections, tables: Sequence[int]) -> Sections:
    """For each table, each section's response to its `FILTERS` patterns, in all twelve keys.

    Transposing the music only moves responses among the bins, as `TRANSPOSED` says.
    """
    responses = np.empty((len(tables), len(flat), BINS), np.float32)
    for table, response in zip(tables, responses, strict=True):
        product(flat, _patterns(table), response)  # sums stay below 2^24, so any order is exact
    return responses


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
