"""The ways in which a clip can have been retimed: which to try, and how to measure the one that matched.

Resampling changes both tempo and pitch, time stretching only the tempo, and pitch shifting only the pitch.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from fpdb.kinds.audio.softbits import UNDER_NOISE
from fpdb.kinds.audio.subprints import HIGHEST_PITCH
from fpdb.kinds.audio.verifying import DRIFT, Alignment, Verifier
from fpdb.store import View

Retiming = tuple[float, float]
"""A tempo and a pitch, as ratios."""
Way = tuple[int, int]
"""The powers of one factor in the tempo and in the pitch."""

PITCH_STEP = 0.018
"""An error of half this moves the top band by a seventh of its width, and leaves most bits as they are."""

_RESAMPLED, _STRETCHED, _SHIFTED = (1, 1), (1, 0), (0, 1)
_STRIDES = (0.009, 0.004)  # half a step of the grid, and half again
# Each free parameter must earn its place, by more agreement than chance gives it (in deviations), and
# by more than a share of the whole, which a false speed can gain by making up for a delay of half a word.
_MARGIN, _SHARE = 1.5, 0.03
_UNSHIFTED = 0.85
"""A shift of pitch by 1% already leaves a lower score."""


def retimings(max_speed_change: float) -> list[Retiming]:
    """Those that, with the normal tempo and pitch, cover the range."""

    def grid(widest: float) -> list[float]:
        reach = -math.log1p(-max_speed_change)
        count = math.ceil(reach / widest - 0.5)
        return [math.exp(sign * n * reach / (count + 0.5)) for n in range(1, count + 1) for sign in (1, -1)]

    ways = (_RESAMPLED, PITCH_STEP), (_STRETCHED, 2 * DRIFT), (_SHIFTED, PITCH_STEP)
    return [(factor ** way[0], factor ** way[1]) for way, step in ways for factor in grid(step)]


class _Fit(NamedTuple):
    merit: float
    retiming: Retiming
    variant: Verifier
    place: Alignment


class Refiner:
    """Measures the tempo and pitch of a clip's matches. `unretimed` has a variant for each dominance."""

    def __init__(self, view: View, unretimed: Sequence[Verifier], max_speed_change: float) -> None:
        self.view, self.max_speed_change = view, max_speed_change
        self._unretimed = {each.dominance: each for each in unretimed}
        # A climb ends within a few steps of its best variant, which the search then asks for again.
        self._retimed = functools.lru_cache(4)(functools.partial(Verifier, unretimed[0].power))

    def variant(self, tempo: float, pitch: float, dominance: float) -> Verifier:
        return self._unretimed[dominance] if tempo == pitch == 1 else self._retimed(tempo, pitch, dominance)

    def simplified(self, rough: Alignment, weighting: int) -> Alignment:
        """The alignment at the normal speed, if that is nearly as good. A short item fits many speeds."""
        if not rough.is_retimed:
            return rough
        return self._unretimed[rough.dominance].outdoing(self.view, rough, weighting) or rough

    def refined(self, rough: Alignment, weighting: int) -> Alignment:
        """Find out in which way the clip was retimed, if at all, and climb to the factor that fits best."""
        # A match that needed another weighting is too faint to show a slight shift of pitch.
        may_be_shifted = rough.score < _UNSHIFTED and weighting == UNDER_NOISE
        if not self.max_speed_change or not (rough.is_retimed or may_be_shifted):
            return rough
        tried: dict[Retiming, _Fit] = {}

        def fit(retiming: Retiming, near: Alignment) -> _Fit:
            if retiming not in tried:
                variant = self.variant(*retiming, rough.dominance)
                agreement, place = variant.fit(self.view, near, weighting)
                merit = agreement - max(_MARGIN, _SHARE * agreement) * len(set(retiming) - {1})
                tried[retiming] = _Fit(merit, retiming, variant, place)
            return tried[retiming]

        def climbed(best: _Fit, way: Way) -> _Fit:
            for stride in _STRIDES:
                for factor in (1 + stride, 1 / (1 + stride)):
                    before = best
                    while self._allows(step := _scaled(best.retiming, way, factor)):
                        if fit(step, best.place).merit <= best.merit:
                            break
                        best = tried[step]
                    if best is not before:
                        break
                if best.retiming == (1, 1):
                    break
            return best

        speed, pitch = rough.speed, rough.pitch
        starts = {(1.0, pitch): [_SHIFTED]}
        if speed != 1:
            starts[speed, pitch] = [_SHIFTED, _STRETCHED]
            starts |= {(speed, 1.0): [_STRETCHED], (speed, min(speed, HIGHEST_PITCH)): [_RESAMPLED]}
        best = max((fit(each, rough) for each in starts), key=lambda each: each.merit)
        for way in starts[best.retiming]:
            best = climbed(best, way)
        best = max(fit((1.0, 1.0), rough), best, key=lambda each: each.merit)
        if best.retiming == (speed, pitch):
            return rough
        found = best.variant.follow(self.view, best.place, 0, weighting)
        return found._replace(evidence=max(found.evidence, rough.evidence))

    def _allows(self, retiming: Retiming) -> bool:
        in_range = all(abs(math.log(each)) <= 2 * self.max_speed_change for each in retiming)
        return in_range and retiming[1] <= HIGHEST_PITCH


def _scaled(retiming: Retiming, way: Way, factor: float) -> Retiming:
    return retiming[0] * factor ** way[0], retiming[1] * factor ** way[1]
