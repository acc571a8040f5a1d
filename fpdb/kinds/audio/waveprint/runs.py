"""Joins what successive windows found: into the passages that two items share, or into occurrences."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from fpdb.kinds.audio.waveprint.searching import Alignment, Searcher
from fpdb.kinds.audio.waveprint.spectrogram import BANDS, FRAME_SECONDS, RATE, Floats, Levels
from fpdb.kinds.base import Hit
from fpdb.results import Occurrence
from fpdb.store import View

WINDOW_SECONDS = 5.0
DRIFT = 0.4  # seconds by which two windows may disagree on the time within one run
GAP = 6.0  # seconds without a match that end a run
WHOLE = 0.9


def duplicates_of(searcher: Searcher, levels: Levels, min_score: float, min_seconds: float) -> list[Hit]:
    length = round(WINDOW_SECONDS / FRAME_SECONDS)
    runs: dict[int, list[list[Alignment]]] = defaultdict(list)
    for start in [*range(0, len(levels) - length, length), max(len(levels) - length, 0)]:
        for found in searcher.in_levels(levels[start : start + length]):
            each = found.later(start * FRAME_SECONDS)
            run = next((run for run in runs[each.item] if _continues(run[-1], each)), None)
            if run is None:
                runs[each.item].append(run := [])
            run.append(each)

    hits = []
    for item, candidates in runs.items():
        seconds = np.array([len(levels), searcher.view.sizes([item])[0] // BANDS]) * FRAME_SECONDS
        kept: list[Alignment] = []
        for passage in sorted(
            map(_joined, candidates), key=lambda each: (each.start - each.end) * each.score
        ):
            # A chorus is not also paired with its repeats.
            if passage.score >= min_score and all(_overlap(passage, other) < 1 for other in kept):
                kept.append(passage)
        lengths = [each.end - each.start for each in kept]
        shares = np.minimum(sum(lengths) / seconds, 1)
        if kept and (sum(lengths) >= min_seconds or shares.min() >= WHOLE):
            details: dict[str, Any] = {
                "relation": "whole" if shares.min() >= WHOLE else "partial",
                "shares": shares.round(3).tolist(),
                "ranges": [_range(each) for each in sorted(kept, key=lambda each: each.start)],
            }
            hits.append(Hit(item, float(np.average([each.score for each in kept], weights=lengths)), details))
    return hits


def occurrences(
    read: Callable[[], AbstractContextManager[View]],
    chunks: Iterable[Floats],
    search: Callable[[View, Floats], list[Alignment]],
) -> Iterator[Occurrence]:
    playing: list[tuple[Occurrence, list[Alignment]]] = []

    def ended(by: float) -> Iterator[Occurrence]:
        for entry in [entry for entry in playing if entry[1][-1].end + GAP < by]:
            playing.remove(entry)
            occurrence, whole = entry[0], _joined(entry[1])
            occurrence.end, occurrence.score, occurrence.speed = round(whole.end, 2), whole.score, whole.speed
            yield occurrence

    for seconds, samples in _windows(chunks):
        yield from ended(seconds)
        with read() as view:
            by_item: dict[int, list[Alignment]] = defaultdict(list)
            for each in sorted(search(view, samples), key=lambda each: -each.evidence):
                by_item[each.item].append(each.later(seconds))
            for item, found in by_item.items():
                name = view.name(item)
                runs = [run for occurrence, run in playing if occurrence.name == name]
                pairs = [(run, each) for each in found for run in runs if _continues(run[-1], each)]
                best = found[0]
                if pairs:
                    pairs[0][0].append(pairs[0][1])
                elif all(_overlap(run[-1], best) < 0.5 * (best.end - best.start) for run in runs):
                    times = round(best.start, 2), 0.0, round(max(_time_in_item(best, best.start), 0), 2)
                    playing.append((Occurrence(name, *times, 0.0, 1.0, view.metadata(item)), [best]))
    yield from ended(np.inf)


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


def _time_in_item(alignment: Alignment, seconds: float) -> float:
    return alignment.offset + seconds * alignment.speed


def _continues(earlier: Alignment, later: Alignment) -> bool:
    drift = _time_in_item(earlier, later.start) - _time_in_item(later, later.start)
    return abs(drift) < DRIFT and later.start < earlier.end + GAP


def _overlap(first: Alignment, second: Alignment) -> float:
    return min(first.end, second.end) - max(first.start, second.start)


def _joined(run: list[Alignment]) -> Alignment:
    """Windows at the ends lie partly outside the run, which medians overlook."""
    score, speed = (
        float(np.median(values)) for values in zip(*((x.score, x.speed) for x in run), strict=True)
    )
    return run[0]._replace(end=max(each.end for each in run), score=round(score, 3), speed=round(speed, 4))


def _range(passage: Alignment) -> dict[str, list[float]]:
    ends = passage.start, passage.end
    return {
        "first": [round(end, 2) for end in ends],
        "second": [round(max(_time_in_item(passage, end), 0), 2) for end in ends],
    }
