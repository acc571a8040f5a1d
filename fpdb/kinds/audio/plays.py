"""A stored track that is being heard in a recording, and how the two have agreed so far."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fpdb.kinds.audio.fingerprints import stored_words
from fpdb.kinds.audio.runs import BRIDGED_FRAMES, Reals, gains
from fpdb.kinds.audio.subprints import FRAME_SECONDS, SPAN_SECONDS, Words
from fpdb.kinds.audio.verifying import Alignment, frame_at, frame_time
from fpdb.results import Metadata, Name, Occurrence
from fpdb.store import View
from fpdb.store.rows import Numbers

SECOND = round(1 / FRAME_SECONDS)
CHANCE = 0.1
"""About one standard deviation of the agreement of unrelated sound over a second."""


class Comparison(NamedTuple):
    """By frame of the recording."""

    agreements: Reals
    """NaN where the track is silent, and -1 beyond its ends."""
    strengths: Reals
    """How far the frame's strongest bits stand above the noise."""
    strong_agreements: Reals
    """The agreement of those bits alone."""

    def part(self, start: int, stop: int | None = None) -> "Comparison":
        return Comparison(*(each[start:stop] for each in self))


@dataclass(eq=False)
class Play:
    """Frames count from the start of the recording, and so does the time of `alignment`."""

    name: Name
    metadata: Metadata
    alignment: Alignment
    penalty: float
    audible: int
    """How many frames of the whole track are not silent."""
    start: int
    offset: float
    """Where in the track `start` is."""
    stop: int
    """Where the running gain was highest."""
    before: Reals
    """The agreements of some seconds before `start`."""
    stop_offset: float = 0.0
    gain: float = 0.0
    loss: float = 0.0
    """Since `stop`."""
    _followed: Comparison = field(default_factory=lambda: Comparison(*np.zeros((3, 0))))

    @property
    def heard(self) -> int:
        """How far the play has been followed."""
        return self.start + len(self._followed.agreements)

    @property
    def comparison(self) -> Comparison:
        """From `start` to `stop`."""
        return self._followed.part(0, self.stop - self.start)

    @property
    def after(self) -> Reals:
        """The agreements since `stop`."""
        return self._followed.agreements[self.stop - self.start :]

    @property
    def score(self) -> float:
        return min(self.gain / max(self.stop - self.start, 1) + self.penalty, 1.0)

    @property
    def levels(self) -> Reals:
        """For each frame in which the track is not silent, the mean agreement over the second around it."""
        agreements = self.comparison.agreements
        agreements = agreements[~np.isnan(agreements)]
        totals, frames = np.append(0, agreements.cumsum()), np.arange(len(agreements))
        lows, highs = (np.clip(frames + each, 0, len(frames)) for each in (-SECOND // 2, SECOND // 2 + 1))
        levels: Reals = (totals[highs] - totals[lows]) / (highs - lows)
        return levels

    @property
    def coverage(self) -> float:
        """The share of the track's sound that was heard. A bridged gap does not count."""
        return min(int(np.count_nonzero(self.levels > CHANCE)) * self.alignment.speed / self.audible, 1.0)

    @property
    def is_over(self) -> bool:
        return self.loss > self.penalty * BRIDGED_FRAMES

    def extend(self, comparison: Comparison) -> None:
        """Take in the frames that follow those heard."""
        totals = np.concatenate([[0], np.cumsum(gains(comparison.agreements, self.penalty))]) - self.loss
        lost = np.maximum.accumulate(np.maximum(totals, 0)) - totals > self.penalty * BRIDGED_FRAMES
        totals = totals[: np.argmax(lost) + 1] if lost.any() else totals
        rise = max(float(totals.max()), 0)
        if rise:
            self.stop = self.heard + int(totals.argmax())
            self.stop_offset = self.alignment.at(self.stop * FRAME_SECONDS)
        self.gain, self.loss = self.gain + rise, rise - float(totals[-1])
        self._followed = Comparison(*np.hstack([self._followed, comparison]))

    def backdate(self, start: int, score: float) -> None:
        """Begin at an earlier frame, from which the track was heard with this score."""
        frames = self.start - start
        self.gain += max(score - self.penalty, 0) * frames
        self._followed = Comparison(
            *np.hstack([np.outer([score, 0, score], np.ones(frames)), self._followed])
        )
        self.start, self.offset = start, self.alignment.at(start * FRAME_SECONDS)

    def occurrence(self) -> Occurrence:
        start, stop = self.start * FRAME_SECONDS, self.stop * FRAME_SECONDS
        speed = round((self.stop_offset - self.offset) / (stop - start), 3)
        end, offset = stop - FRAME_SECONDS + SPAN_SECONDS, max(self.offset, 0.0)
        times = round(start, 2), round(end, 2), round(offset, 2)
        coverage, pitch = round(self.coverage, 3), round(self.alignment.pitch, 3)
        return Occurrence(self.name, *times, self.score, speed, self.metadata, coverage, pitch)


def facing(view: View, alignment: Alignment, frames: Numbers) -> tuple[Numbers, Words]:
    """The numbers and the words of the stored frames that face some of the recording's."""
    numbers = np.rint(frame_at(alignment.offset + alignment.speed * frame_time(frames))).astype(np.int64)
    words = stored_words(view, alignment.item, numbers[0], int(numbers[-1] - numbers[0] + 1))
    return numbers, words[0, numbers - numbers[0]]
