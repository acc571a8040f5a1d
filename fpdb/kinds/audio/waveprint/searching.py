"""Where a few seconds of sound lie in the stored recordings: segments vote, and spectrograms verify."""

import math
from typing import NamedTuple

import numpy as np

from fpdb.index import minhash
from fpdb.index.minhash import Channel, Words
from fpdb.kinds.audio.runs import best_run
from fpdb.kinds.audio.waveprint.spectrogram import (
    BANDS,
    FRAME_SECONDS,
    HOP,
    SEGMENT,
    WINDOW,
    Floats,
    Levels,
    spectrogram,
    texture,
    wavelets,
)
from fpdb.store import View
from fpdb.store.rows import Numbers

OVERHANG = 8  # frames by which a query's segment may stick out, so that short clips meet a stored one
LEAST_FRAMES = SEGMENT - 2 * OVERHANG
LONGEST_LIST = 300
MOST_VOTES = 2048  # the weightiest; the rest come from keys that are too common to tell anything
CANDIDATES = 16
MOST_CANDIDATES = 512
PLACES = 4  # tried in one recording, since music repeats
SLACK = 2  # frames by which the votes may miss
FRAME_MIDDLE = WINDOW / HOP / 2
SPEED_STEP = 0.02
SURE_SCORE = 0.85  # more than a clip keeps at the wrong speed


class Alignment(NamedTuple):
    """Times are in seconds of the query, but for `offset`, the time in the item at which the query begins."""

    item: int
    offset: float
    speed: float
    score: float
    evidence: float
    start: float
    end: float

    def at(self, seconds: float) -> float:
        """The time in the item."""
        return self.offset + seconds * self.speed

    def later(self, seconds: float) -> "Alignment":
        """As seen from a query that begins this much earlier."""
        offset = self.offset - seconds * self.speed
        return self._replace(offset=offset, start=self.start + seconds, end=self.end + seconds)


class Searcher:
    def __init__(self, view: View, groups: Words, parts: int = 1) -> None:
        self.view, self.groups = view, groups
        self.candidates = 0
        # Unrelated music has a tail like a Gaussian's, but wider by this factor.
        places = max(view.collection.bytes // BANDS, 10_000) * parts
        self.threshold = 0.44 * math.sqrt(2 * math.log(1e4 * places))

    def in_samples(self, samples: Floats, max_speed_change: float, k: int | None) -> list[Alignment]:
        """At ever more different speeds, with the pitch following and kept, until `k` items are settled."""
        found = self.in_levels(spectrogram([samples]))
        steps = math.ceil(max_speed_change / SPEED_STEP - 1e-9)
        change = 0.0
        for step in range(1, steps + 1):
            best = {each.item: each for each in sorted(found, key=lambda each: each.score)}.values()
            # An item that the last step did not improve has passed its peak.
            settled = [each.score > SURE_SCORE or abs(each.speed - 1) < change - 1e-9 for each in best]
            if k is not None and len(settled) >= k and all(settled):
                break
            change = max_speed_change * step / steps
            for speed in (1 + change, 1 - change):
                for pitch in (speed, 1):
                    found += self.in_levels(spectrogram([samples], speed, pitch), speed)
        return found

    def in_levels(self, levels: Levels, speed: float = 1.0) -> list[Alignment]:
        if len(levels) < LEAST_FRAMES:
            return []
        items, shifts = self._elected(levels, LONGEST_LIST if speed == 1 else LONGEST_LIST // 10)
        self.candidates += len(items)
        frames = len(levels) + 2 * SLACK
        stored = self.view.windows(items, (shifts - SLACK) * BANDS, frames * BANDS)
        theirs, ours = texture(stored.reshape(-1, frames, BANDS)), texture(levels)
        lagged = np.lib.stride_tricks.sliding_window_view(theirs, len(levels), axis=1)
        agreement = np.einsum("clbf,fb->clf", lagged, ours)
        lags = agreement.sum(axis=2).argmax(axis=1)
        own_energy = np.vecdot(ours, ours)
        found = []
        for row, lag in enumerate(lags.tolist()):
            by_frame, met = agreement[row, lag], theirs[row, lag:][: len(levels)]
            energy = np.vecdot(met, met)
            shared = (energy > 0) & (own_energy > 0)
            correlation = by_frame.sum() / max(math.sqrt(energy[shared].sum() * own_energy[shared].sum()), 1)
            if (evidence := float(correlation) * math.sqrt(shared.sum())) > self.threshold:
                score = min(float(correlation * shared.sum() / np.count_nonzero(own_energy)), 1.0)
                start, end = best_run(by_frame - 0.4 * correlation * own_energy)
                offset = float(shifts[row] + lag - SLACK) * FRAME_SECONDS
                times = start * FRAME_SECONDS / speed, (end + FRAME_MIDDLE) * FRAME_SECONDS / speed
                found.append(Alignment(int(items[row]), offset, speed, score, evidence, *times))
        return found

    def _elected(self, levels: Levels, longest: int) -> tuple[Numbers, Numbers]:
        """The items and shifts, in frames, on which the most votes agree."""
        starts = np.arange(-OVERHANG, len(levels) - SEGMENT + OVERHANG + 1)
        keys = minhash.keys_of([Channel.of_wavelets(wavelets(levels, starts))], self.groups)
        votes = minhash.vote(self.view, keys, longest)
        if len(votes.row) > MOST_VOTES:
            kept = votes.weight >= np.partition(votes.weight, -MOST_VOTES)[-MOST_VOTES]
            votes = minhash.Votes(votes.row[kept], votes.posting[kept], votes.weight[kept])
        items, frames = self.view.locate(votes.posting)
        usable = items >= 0
        places = items << 32 | (frames - starts[votes.row] + 2**31)
        places, inverse = np.unique_inverse(places[usable])
        totals = np.append(0, np.bincount(inverse, votes.weight[usable]).cumsum())
        near = totals[places.searchsorted(places + 1, "right")] - totals[places.searchsorted(places - 1)]

        chosen: dict[int, list[int]] = {}
        count, order = 0, np.argsort(-near, kind="stable")[: 8 * MOST_CANDIDATES]
        for place, weight in zip(places[order].tolist(), near[order].tolist(), strict=True):
            if count >= (MOST_CANDIDATES if 3 * weight > near[order[0]] > 6 else CANDIDATES):
                break
            others = chosen.setdefault(place >> 32, [])
            if len(others) < PLACES and all(abs(place - other) > SLACK for other in others):
                others.append(place)
                count += 1
        places = np.array([place for each in chosen.values() for place in each], np.int64)
        return places >> 32, (places & 0xFFFFFFFF) - 2**31
