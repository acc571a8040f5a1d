"""Find the stored sounds with nearly the same profile, through SimHash keys that are probed by weak bits.

The keys share the table of the words. Their postings are the first positions of the profile.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.audio.fingerprints import PARTS, PROFILE, frame_counts
from fpdb.kinds.audio.subprints import BITS, Words, pack
from fpdb.store import View

Profiles = NDArray[np.void]
Reals = NDArray[np.float64]

KEYS = 4
_WEAK_BITS = 8  # With 4 keys, 10 found under 2% more copies of drum samples, for four times the probes.

# In tools/evaluations/audio_samples.py, samples from different folders are as near as this only if they are
# the same recording, trimmed or filtered, or the same drum machine. 99% of MP3 copies are within 0.1.
_MAX_DISTANCE = 0.13
# Two bursts of noise can have one shape. Their detail differs by 0.4 to 0.7, and a copy's by under 0.35.
_MAX_DETAIL = 0.37
_MAY_BE_CUT = 14  # The bands above 7 kHz count only if both have them: MP3 at 32 kbit/s does not.
_SCALE_WEIGHTS = np.array([0.3, 3.0])  # Twice the spread is too far, and so is 8% more length.


class Copy(NamedTuple):
    item: int
    score: float
    offset: float


def words_of_profiles(profiles: Profiles) -> Words:
    """By (profile, key): words whose top bits are the keys."""
    return pack(_projections(profiles) > 0).reshape(-1, KEYS)


def copies_of(view: View, profile: bytes, key_bits: int) -> list[Copy]:
    ours = np.frombuffer(profile, PROFILE)
    weakest = np.argsort(np.abs(_projections(ours)[0, :, :key_bits]), axis=1, kind="stable")[:, :_WEAK_BITS]
    masks = (1 << (key_bits - 1 - weakest)).sum(axis=1)
    positions = view.probe(0, words_of_profiles(ours)[0] >> (BITS - key_bits), masks)[1]
    items, frames = view.locate(positions)
    items, frames = items[items >= 0], frames[items >= 0]
    if not len(items := np.unique(items[frames >= frame_counts(view, items)])):
        return []
    theirs = view.windows(items, 4 * frame_counts(view, items), PROFILE.itemsize).view(PROFILE)[:, 0]
    offsets = (theirs["centroid"].astype(float) - ours["centroid"]) / 1000
    ours = np.repeat(ours, len(theirs))
    kept = np.minimum(ours["spectrum"], theirs["spectrum"])[:, -_MAY_BE_CUT:] > 0
    for each in ours, theirs:
        each["spectrum"][:, -_MAY_BE_CUT:] *= kept
    distances = _distances(ours, theirs)
    near = (distances <= _MAX_DISTANCE) & (_detail(ours["spectrum"], theirs["spectrum"]) <= _MAX_DETAIL)
    return list(map(Copy, items[near].tolist(), (1 - distances[near]).tolist(), offsets[near].tolist()))


def _projections(profiles: Profiles) -> Reals:
    """By (profile, key, bit). They are sums of integers, so the keys are the same on every machine."""
    parts = profiles["spectrum"][:, :-_MAY_BE_CUT], profiles["envelope"], profiles["cells"]
    levels = np.concatenate(parts, axis=1).astype(np.float64)
    # Steps between levels four apart leave out what all sounds share, and still outweigh a codec's noise.
    steps = levels[:, 4:] - levels[:, :-4]
    projections: Reals = steps @ _signs(steps.shape[1])
    return projections.reshape(-1, KEYS, BITS)


@functools.cache
def _signs(count: int) -> Reals:
    """A random matrix of 1 and -1 that no version of numpy can change."""
    data = hashlib.shake_128(b"fpdb audio profile").digest(count * KEYS * BITS // 8)
    return np.unpackbits(np.frombuffer(data, np.uint8)).reshape(count, -1) * 2.0 - 1


def _distances(ours: Profiles, theirs: Profiles) -> Reals:
    squares = sum(np.square(_unit(ours[part]) - _unit(theirs[part])).sum(axis=1) for part in PARTS)
    with np.errstate(invalid="ignore"):  # Foreign bytes may be no numbers, and are then near to nothing.
        scales = (ours["scales"].astype(float) - theirs["scales"]) * _SCALE_WEIGHTS
    distances: Reals = np.sqrt((squares + np.square(scales).sum(axis=1)) / len(PARTS))
    return distances


def _detail(ours: NDArray[np.uint8], theirs: NDArray[np.uint8]) -> Reals:
    """How far the ripples of two spectra differ: the mean relative difference of their curvatures."""
    first, second = _unit(ours), _unit(theirs)
    a, b = np.diff(first, 2), np.diff(second, 2)
    rounding = 2 / 255 * first.max(axis=1, keepdims=True)
    weights = np.square(first + second)[:, 1:-1] + 1e-12
    detail: Reals = np.average(np.abs(a - b) / (np.abs(a) + np.abs(b) + rounding + 1e-12), 1, weights)
    return detail


def _unit(levels: NDArray[Any]) -> Reals:
    unit: Reals = levels / np.maximum(np.linalg.norm(levels, axis=1, keepdims=True), 1)
    return unit
