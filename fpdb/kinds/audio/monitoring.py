"""Every occurrence of stored tracks in a recording of any length.

The recording is searched a window at a time. What is found becomes a play, which is traced back to where it
began and then followed, frame by frame, until it stops agreeing.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from fpdb.kinds.audio.fingerprints import frame_counts, stored_words
from fpdb.kinds.audio.plan import Plan
from fpdb.kinds.audio.runs import BRIDGED_FRAMES, Reals, agreement, gains, matching_runs
from fpdb.kinds.audio.searching import STEPS, Search
from fpdb.kinds.audio.softbits import UNDER_SPEECH
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, SPAN_SECONDS, Floats, Words
from fpdb.kinds.audio.verifying import Alignment, Verifier, frame_at, frame_time
from fpdb.results import Metadata, Name, Occurrence
from fpdb.store import View
from fpdb.store.rows import Numbers

# In frames: a window of 6.5 s every 5 s, so that the shortest item lies whole in one; 20 s to look back on.
STRIDE, WINDOW, HISTORY = 110, 144, 440
EXPLAINED = 0.6
"""A window with a match of this score has nothing faint left in it that a deeper search would find."""

_LEAST_GAIN = 2.0
_LEAST_PENALTY, _MOST_PENALTY = 0.1, 0.3
_HELD = 4.0  # evidence enough to correct the alignment of a play, which needs no search and so has no rivals


@dataclass
class Play:
    """Frames count from the start of the recording, and so does the time of `alignment`."""

    name: Name
    metadata: Metadata
    alignment: Alignment
    penalty: float
    start: int
    offset: float
    """Where in the track `start` is."""
    stop: int
    """Where the running gain was highest."""
    stop_offset: float = 0.0
    heard: int = 0
    """How far the play has been followed."""
    gain: float = 0.0
    loss: float = 0.0
    """Since `stop`."""

    @property
    def score(self) -> float:
        return min(self.gain / max(self.stop - self.start, 1) + self.penalty, 1.0)

    @property
    def is_over(self) -> bool:
        return self.loss > self.penalty * BRIDGED_FRAMES

    def extend(self, agreements: Reals) -> None:
        """Take in the frames that follow those heard."""
        totals = np.concatenate([[0], np.cumsum(gains(agreements, self.penalty))]) - self.loss
        lost = np.maximum.accumulate(np.maximum(totals, 0)) - totals > self.penalty * BRIDGED_FRAMES
        totals = totals[: np.argmax(lost) + 1] if lost.any() else totals
        rise = max(float(totals.max()), 0)
        if rise:
            self.stop = self.heard + int(totals.argmax())
            self.stop_offset = self.alignment.at(self.stop * FRAME_SECONDS)
        self.gain, self.loss = self.gain + rise, rise - float(totals[-1])
        self.heard += len(agreements)

    def occurrence(self) -> Occurrence:
        start, stop = self.start * FRAME_SECONDS, self.stop * FRAME_SECONDS
        speed = (self.stop_offset - self.offset) / (stop - start)
        end, offset = stop - FRAME_SECONDS + SPAN_SECONDS, max(self.offset, 0.0)
        times = round(start, 2), round(end, 2), round(offset, 2)
        return Occurrence(self.name, *times, self.score, round(speed, 3), self.metadata)


class Stretch:
    """Some frames of the recording, to be compared with stored tracks at whatever speed they play."""

    def __init__(self, view: View, power: Floats, first: int) -> None:
        self.view, self.power, self.first = view, power, first
        self.start, self.frames = first * FRAME_SECONDS, (len(power) - 1) // 2
        self.readings: dict[tuple[float, float, float], Verifier] = {}

    def follow(self, alignment: Alignment, drift: float) -> Alignment:
        guess = alignment._replace(offset=alignment.at(self.start))
        found = self._reading(alignment).follow(self.view, guess, 0 if alignment.speed == 1 else drift)
        return found._replace(offset=found.at(-self.start))

    def agreements(self, alignment: Alignment) -> Reals:
        """For each frame. Beyond the ends of the track they are -1."""
        reading = self._reading(alignment)
        frames, stored = _facing(self.view, alignment, self.first + np.arange(self.frames))
        times = (frame_time(frames) - alignment.offset) / alignment.speed - self.start
        rows = np.clip(np.rint(reading.word_at(times)).astype(np.intp), 0, len(reading.words) - 1)
        inside = (frames >= 0) & (frames < frame_counts(self.view, alignment.item)[0])
        # Each frame trusts its own best bits, so that a quiet neighbour cannot hide the edge of a loud track.
        trusted = ~reading.weak_bits(rows, BITS, BITS // 3, UNDER_SPEECH) * (reading.words[rows] != 0)
        return np.where(inside, agreement(reading.words[rows], trusted, stored), -1)

    def _reading(self, alignment: Alignment) -> Verifier:
        retiming = round(alignment.speed, 2), alignment.pitch, alignment.dominance
        if retiming not in self.readings:
            self.readings[retiming] = Verifier(self.power, *retiming)
        return self.readings[retiming]


class Monitor:
    def __init__(self, plan_for: Callable[[View], Plan], max_speed_change: float) -> None:
        self.plan_for, self.max_speed_change = plan_for, max_speed_change
        self.playing: list[Play] = []
        self.finished: list[Play] = []

    def run(
        self, read: Callable[[], AbstractContextManager[View]], spectra: Iterable[Floats]
    ) -> Iterator[Occurrence]:
        for first, history, is_last in _histories(spectra):
            with read() as view:
                self._listen(view, Stretch(view, history, first))
                over = self._finish(view, first, is_last)
            yield from (play.occurrence() for play in over)

    def _listen(self, view: View, history: Stretch) -> None:
        skipped = max(history.frames - WINDOW, 0)
        window = Stretch(view, history.power[2 * skipped :], history.first + skipped)
        search = Search(view, window.power, self.plan_for(view), self.max_speed_change)
        window.readings[1, 1, search.normal.dominance] = search.normal
        claims: dict[int, Reals] = {}
        best = 0.0

        def claim(item: int, agreements: Reals) -> None:
            claims[item] = np.fmax(claims.get(item, 0), agreements)

        for play in self.playing + self.finished:
            item = view.find(play.name)
            play.alignment = play.alignment._replace(item=-1 if item is None else item)
            if item is None:
                play.loss = np.inf
            elif not play.is_over:
                if (found := window.follow(play.alignment, search.drift)).evidence >= _HELD:
                    play.alignment, best = found, max(best, found.score)
                claim(item, agreements := window.agreements(play.alignment))
                play.extend(agreements[play.heard - window.first :])

        for step in STEPS[1:]:
            if max([best, *(each.score for each in search.run(None, [step]))]) >= EXPLAINED:
                break
        for found in sorted(search.found, key=lambda each: -each.score):
            found = found._replace(offset=found.at(-window.start))
            agreements = window.agreements(found)
            novelty = np.nan_to_num(agreements) - claims.get(found.item, 0)
            if matching_runs(novelty, _LEAST_PENALTY, _LEAST_GAIN):
                claim(found.item, agreements)
                self._begin(history, found, window.first, search.drift)

    def _begin(self, history: Stretch, found: Alignment, window_first: int, drift: float) -> None:
        """Trace an alignment back, and make a play of it."""
        if found.speed != 1:
            found = max(found, history.follow(found, drift / 2), key=lambda each: each.evidence)
        agreements = history.agreements(found)
        penalty = _penalty(agreements[window_first - history.first :])
        recent = [
            each
            for each in matching_runs(agreements, penalty, _LEAST_GAIN)
            if history.first + each[1] > window_first
        ]
        if not recent:
            return
        first = history.first + recent[0][0]
        name, metadata = history.view.name(found.item), history.view.metadata(found.item)
        play = Play(
            name, metadata, found, penalty, first, found.at(first * FRAME_SECONDS), first, heard=first
        )
        play.extend(agreements[recent[0][0] :])
        # In a loop, the track may have been followed on another repeat since before the history begins.
        for earlier in self.playing:
            start = max(earlier.start, round(-found.offset / found.speed / FRAME_SECONDS))
            if earlier.name == name and start < first < min(history.first + BRIDGED_FRAMES, earlier.stop):
                play.gain += max(earlier.score - penalty, 0) * max(play.start - start, 0)
                play.start = min(play.start, start)
                play.offset = found.at(play.start * FRAME_SECONDS)
        if play.stop > play.start:
            self.playing.append(play)

    def _finish(self, view: View, history_first: int, is_last: bool) -> list[Play]:
        """The plays that have ended, but for those that another accounts for."""
        over = [play for play in self.playing if is_last or play.is_over]
        self.playing = [play for play in self.playing if not (is_last or play.is_over)]
        self.finished = [play for play in self.finished if play.stop > history_first]
        reported = []
        for play in sorted(over, key=lambda each: -each.gain):
            if not any(_accounts_for(view, rival, play) for rival in self.playing + self.finished):
                self.finished.append(play)
                reported.append(play)
        return sorted(reported, key=lambda each: each.start)


def _penalty(agreements: Reals) -> float:
    """A clear play can afford a high penalty, which keeps chance agreement from stretching its ends."""
    ranges = matching_runs(agreements, _LEAST_PENALTY, _LEAST_GAIN)
    means = [float(np.nanmean(agreements[start:stop])) for start, stop in ranges]
    return min(max(_LEAST_PENALTY, max(means, default=0) / 2.5), _MOST_PENALTY)


def _accounts_for(view: View, rival: Play, play: Play) -> bool:
    """Whether a play only echoes its rival: a repeat in the same track, or a like-sounding relative."""
    start, stop = max(rival.start, play.start), min(rival.stop, play.stop)
    if stop - start < 0.6 * (play.stop - play.start):
        return False
    if rival.name == play.name:
        return rival.is_over or rival.gain >= 0.8 * play.gain
    if play.score > 0.7 * rival.score or min(rival.alignment.item, play.alignment.item) < 0:
        return False
    # Two tracks that are really mixed have nothing in common.
    frames = np.arange(max(start, stop - HISTORY), stop)
    ours, theirs = (_facing(view, each.alignment, frames)[1] for each in (play, rival))
    similarity = np.nan_to_num(agreement(ours, np.full_like(ours, 2**32 - 1), theirs)).mean()
    return bool(similarity > 0.4 * play.score)


def _facing(view: View, alignment: Alignment, frames: Numbers) -> tuple[Numbers, Words]:
    """The numbers and the words of the stored frames that face some of the recording's."""
    numbers = np.rint(frame_at(alignment.offset + alignment.speed * frame_time(frames))).astype(np.int64)
    words = stored_words(view, alignment.item, numbers[0], int(numbers[-1] - numbers[0] + 1))
    return numbers, words[0, numbers - numbers[0]]


def _histories(spectra: Iterable[Floats]) -> Iterator[tuple[int, Floats, bool]]:
    """After each stride: the number of the first frame kept, the spectra since, and whether that is all."""
    kept: list[Floats] = []
    first, due = 0, WINDOW
    for power in spectra:
        kept.append(power)
        while sum(map(len, kept)) >= (end := 2 * (due - first) + 2):
            rows = np.concatenate(kept)
            yield first, rows[:end], False
            due += STRIDE
            dropped = max(due - HISTORY - first, 0)
            kept, first = [rows[2 * dropped :]], first + dropped
    if sum(map(len, kept)) > 4:
        yield first, np.concatenate(kept), True
