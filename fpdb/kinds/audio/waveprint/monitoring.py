"""Every occurrence of stored tracks in a recording, joined from what overlapping windows match."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpdb.kinds.audio.waveprint.runs import GAP, WHOLE, WINDOW_SECONDS, continues, joined, overlap
from fpdb.kinds.audio.waveprint.searching import Alignment
from fpdb.kinds.audio.waveprint.spectrogram import BANDS, FRAME_SECONDS, RATE, Floats
from fpdb.kinds.base import ViewOpener
from fpdb.results import Metadata, Name, Occurrence
from fpdb.store import View

_PRECISION = 1.5  # seconds: the ends of a run are placed to about a second


@dataclass(eq=False)
class _Play:
    name: Name
    metadata: Metadata
    duration: float
    """Of the stored track."""
    windows: list[Alignment]

    @property
    def seconds(self) -> float:
        return (run := joined(self.windows)).end - run.start

    @property
    def coverage(self) -> float:
        return min(self.seconds * joined(self.windows).speed / self.duration, 1.0)

    def outdoes(self, other: "_Play") -> bool:
        """Whether this is the version that played, of two tracks that have the same sound for a while."""
        ours, theirs = joined(self.windows), joined(other.windows)
        is_spanned = overlap(ours, theirs) > max(other.seconds - _PRECISION, other.seconds / 2)
        if self.name == other.name or not is_spanned:
            return False
        # The squares of one sound's correlations with two unrelated tracks add up to 1 at most.
        best = max(other.windows, key=lambda each: each.score)
        if best.score**2 + max(self.windows, key=lambda each: overlap(each, best)).score ** 2 <= 1:
            return False
        is_whole = self.coverage >= WHOLE and other.coverage < WHOLE * self.coverage
        return is_whole or self.seconds > other.seconds + _PRECISION

    def occurrence(self) -> Occurrence:
        run = joined(self.windows)
        times = round(run.start, 2), round(run.end, 2), round(max(self.windows[0].at(run.start), 0), 2)
        return Occurrence(self.name, *times, run.score, run.speed, self.metadata, round(self.coverage, 3))


def occurrences(
    read: ViewOpener, chunks: Iterable[Floats], search: Callable[[View, Floats], list[Alignment]]
) -> Iterator[Occurrence]:
    playing: list[_Play] = []
    finished: list[_Play] = []

    def ended(by: float) -> Iterator[Occurrence]:
        rivals = playing + finished
        finished[:] = [play for play in finished if play.windows[-1].end + 2 * GAP > by]
        for play in [play for play in playing if play.windows[-1].end + GAP < by]:
            playing.remove(play)
            if not any(rival.outdoes(play) for rival in rivals):
                finished.append(play)
                yield play.occurrence()

    try:
        for seconds, samples in _windows(chunks):
            yield from ended(seconds)
            with read() as view:
                _extend(playing, view, [each.later(seconds) for each in search(view, samples)])
    except KeyboardInterrupt:
        yield from ended(np.inf)
        raise
    yield from ended(np.inf)


def _extend(playing: list[_Play], view: View, alignments: list[Alignment]) -> None:
    """Add what a window matched to the plays that it continues, or begin new ones."""
    by_item: dict[int, list[Alignment]] = defaultdict(list)
    for each in sorted(alignments, key=lambda each: -each.evidence):
        by_item[each.item].append(each)
    for item, found in by_item.items():
        name, best = view.name(item), found[0]
        runs = [play.windows for play in playing if play.name == name]
        if pairs := [(run, each) for each in found for run in runs if continues(run[-1], each)]:
            pairs[0][0].append(pairs[0][1])
        elif all(overlap(run[-1], best) < 0.5 * (best.end - best.start) for run in runs):
            duration = int(view.sizes([item])[0]) // BANDS * FRAME_SECONDS
            playing.append(_Play(name, view.metadata(item), duration, [best]))


def _windows(chunks: Iterable[Floats]) -> Iterator[tuple[float, Floats]]:
    """Each with its time. They overlap by half."""
    step = round(WINDOW_SECONDS * RATE / 2)
    rest, done = np.empty(0, np.float32), 0
    for chunk in chunks:
        rest = np.concatenate([rest, chunk])
        while len(rest) >= 2 * step:
            yield done / RATE, rest[: 2 * step]
            rest, done = rest[step:], done + step
    yield done / RATE, rest
