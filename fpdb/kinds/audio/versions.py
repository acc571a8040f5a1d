"""Which of the stored tracks that match at one time really played, and which only share its sound."""

import numpy as np

from fpdb.kinds.audio.plays import Play, facing
from fpdb.kinds.audio.runs import Reals, agreement, best_run
from fpdb.kinds.audio.subprints import FRAME_SECONDS, SPAN_SECONDS
from fpdb.store import View

# These four were adjusted on seeds 1 and 2 of tools/evaluations/monitoring.py.
_OVERLAP = 0.6  # the share of a play that a rival must span
_LEADING = 0.8  # the share of a play's gain that makes an unfinished repeat in the same track the better one
_FAINTER = 0.7  # the share of a rival's score below which a similar track is only its echo
_SIMILAR = 0.4  # the agreement of two stored tracks, over a play's score. Tracks that are mixed have none.
_COMPARED_FRAMES = 440  # 20 s
_SPAN = round(SPAN_SECONDS / FRAME_SECONDS)

# One changed word of half a second is a lead of about 7. Two copies of one track differ by up to 0.1 in every
# frame, as their frames are cut at different times, and by up to 3 where their ends are placed.
_MOST_BIAS, _MARGIN, _LEAD = 0.1, 0.15, 4.0
WHOLE = 0.9
"""The coverage of a track that played in full, allowing for a crossfade at its ends."""


def repeats(rival: Play, play: Play) -> bool:
    """Whether a play is only another place in the track that its rival follows."""
    is_better = rival.is_over or rival.gain >= _LEADING * play.gain
    return rival.name == play.name and _spans(rival, play) and is_better


def are_related(view: View, rival: Play, play: Play) -> bool:
    """Whether a rival is another track that has much the same sound for most of a play."""
    is_removed = min(rival.alignment.item, play.alignment.item) < 0
    if is_removed or rival.name == play.name or not _spans(rival, play):
        return False
    stop = min(rival.stop, play.stop)
    frames = np.arange(max(rival.start, play.start, stop - _COMPARED_FRAMES), stop)
    ours, theirs = (facing(view, each.alignment, frames)[1] for each in (play, rival))
    similarity = np.nan_to_num(agreement(ours, np.full_like(ours, 2**32 - 1), theirs)).mean()
    return bool(similarity > _SIMILAR * play.score)


def outdoes(rival: Play, play: Play) -> bool:
    """Whether a related track accounts for more of the recording. Of two copies, neither does."""
    if play.score <= _FAINTER * rival.score:
        return True
    start, stop = min(rival.start, play.start), max(rival.stop, play.stop)
    differences = _agreements(rival, start, stop) - _agreements(play, start, stop)
    for each in (rival, play):  # Frames overlap, so a longer version agrees a little beyond a track's ends.
        if (each.before[-_SPAN:] == -1).any():
            differences[: each.start - start][-_SPAN:] = 0
        if (each.after[:_SPAN] == -1).any():
            differences[each.stop - start :][:_SPAN] = 0
    during = differences[play.start - start : play.stop - start]
    bias, margin = np.clip(np.median(during), -_MOST_BIAS, _MOST_BIAS), _MARGIN * rival.score

    def leads(values: Reals) -> tuple[float, float]:
        return _best_sum(values - max(bias, 0) - margin), _best_sum(min(bias, 0) - values - margin)

    theirs, ours = leads(during)
    if ours > max(theirs, _LEAD):  # such as an advert over stored music that goes on after it
        return False
    theirs, ours = leads(differences)
    if max(theirs, ours) > _LEAD:
        return theirs > ours
    # Both account for the same sound. A whole short cut is likelier than part of the long version.
    return rival.is_over and rival.coverage >= WHOLE and play.coverage < WHOLE * rival.coverage


def _spans(rival: Play, play: Play) -> bool:
    return min(rival.stop, play.stop) - max(rival.start, play.start) >= _OVERLAP * (play.stop - play.start)


def _agreements(play: Play, start: int, stop: int) -> Reals:
    """Over a range that holds the play, with 0 where the track accounts for nothing."""
    return np.pad(np.nan_to_num(play.comparison.agreements), (play.start - start, stop - play.stop))


def _best_sum(values: Reals) -> float:
    return float(values[slice(*best_run(values))].sum())
