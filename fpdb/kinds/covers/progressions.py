"""Comparing two tracks by their chord progressions, at a time scale that hides how the notes are played.

The constants were chosen on the MIDI evaluation and the odd-numbered pairs of covers80.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from fpdb._kernels.covers import align
from fpdb._kernels.harmony import progression
from fpdb.kinds.covers.chroma import FRAMES_PER_SECOND, PITCH_CLASSES
from fpdb.kinds.covers.sections import UNIT, Frames, Whitened

POOL = 3
"""The frames in a step, which lasts about a beat. Steps of 2 or 4 frames do nearly as well."""
SKETCH_POOL = 6
"""For a first look at many tracks, which takes a quarter of the time."""
CONTEXT = 96
"""A step is compared with this many frames on each side, about 18 seconds: longer than any chord lasts."""
PENALTY = BEND = round(0.2 * UNIT**2)
"""Steps add to an alignment if their correlation is above 0.2, and skipping one costs as much."""
LAGS = 4
"""The steps over which a chord is taken to last, when estimating how much chance agreement varies."""


class Progression(NamedTuple):
    steps: Whitened
    luck: float
    """The track's factor in what unrelated tracks gain by chance."""

    @classmethod
    def of(cls, chroma: Frames, pool: int = POOL) -> Self:
        steps = progression(chroma, pool, CONTEXT // pool)
        minutes = min(max(len(chroma) / FRAMES_PER_SECOND / 60, 1), 8)
        return cls(steps, math.sqrt(_variance(steps)) * minutes**0.25)

    def in_keys(self) -> list[Self]:
        """The same music, played from 0 to 11 semitones lower."""
        return [self._replace(steps=np.roll(self.steps, -shift, axis=1)) for shift in range(PITCH_CLASSES)]


def agreement(query: Progression, stored: Progression) -> float:
    """The gain of the best alignment, relative to what chance gives to two such tracks.

    Among unrelated recordings, that gain grows with the root of each one's variance and the fourth root of
    its length. Otherwise a long track that loops a few chords would be the nearest to everything.
    """
    return align(query.steps, stored.steps, PENALTY, BEND) / (UNIT**2 * query.luck * stored.luck)


def chance_agreement(tracks: int) -> float:
    """What the best of so many unrelated tracks reaches for about one query in thirty.

    Among 3,120 unrelated pairs of recordings, 1 in 10 reached 25, and each further 4.8 made that e times as
    rare. A small library is taken to have 50 tracks more, since it may well be all of one style.
    """
    return 27 + 4.8 * math.log(tracks + 50)


def _variance(steps: Whitened) -> float:
    """Bartlett's formula: the variance, per step, of the summed correlation with a track like this."""
    values = steps.astype(np.float32)
    products = [np.square(values[lag:].T @ values[: max(len(values) - lag, 0)]).sum() for lag in range(LAGS)]
    weighted = products[0] + 2 * sum((1 - lag / LAGS) * products[lag] for lag in range(1, LAGS))
    return max(float(weighted / (np.square(values).sum() + 1) ** 2), 1 / PITCH_CLASSES)
