"""Joins what successive windows found into matching runs, such as the passages that two items share."""

from collections import defaultdict
from typing import Any

import numpy as np

from fpdb.kinds.audio.waveprint.searching import Alignment, Searcher
from fpdb.kinds.audio.waveprint.spectrogram import BANDS, FRAME_SECONDS, Levels
from fpdb.kinds.base import Hit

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
            run = next((run for run in runs[each.item] if continues(run[-1], each)), None)
            if run is None:
                runs[each.item].append(run := [])
            run.append(each)

    hits = []
    for item, candidates in runs.items():
        seconds = np.array([len(levels), searcher.view.sizes([item])[0] // BANDS]) * FRAME_SECONDS
        kept: list[Alignment] = []
        for passage in sorted(map(joined, candidates), key=lambda each: (each.start - each.end) * each.score):
            # A chorus is not also paired with its repeats.
            if passage.score >= min_score and all(overlap(passage, other) < 1 for other in kept):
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


def continues(earlier: Alignment, later: Alignment) -> bool:
    drift = earlier.at(later.start) - later.at(later.start)
    return abs(drift) < DRIFT and later.start < earlier.end + GAP


def overlap(first: Alignment, second: Alignment) -> float:
    return min(first.end, second.end) - max(first.start, second.start)


def joined(run: list[Alignment]) -> Alignment:
    """Windows at the ends lie partly outside the run, which medians overlook."""
    score, speed = (
        float(np.median(values)) for values in zip(*((x.score, x.speed) for x in run), strict=True)
    )
    return run[0]._replace(end=max(each.end for each in run), score=round(score, 3), speed=round(speed, 4))


def _range(passage: Alignment) -> dict[str, list[float]]:
    ends = passage.start, passage.end
    return {
        "first": [round(end, 2) for end in ends],
        "second": [round(max(passage.at(end), 0), 2) for end in ends],
    }
