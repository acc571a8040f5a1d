"""The default method: sections vote for a shortlist, and alignment at two time scales gives the verdict.

The notes decide for close covers and short queries, and the chord progression for free covers.

A fingerprint is the bytes of a track's `Chroma`.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from fpdb._kernels.covers import align
from fpdb.kinds.base import Hit
from fpdb.kinds.covers.chroma import FRAMES_PER_SECOND, FRAMING, PITCH_CLASSES, Chroma, tuned_chroma
from fpdb.kinds.covers.method import Answer, Query, hit
from fpdb.kinds.covers.progressions import SKETCH_POOL, Progression, agreement, chance_agreement
from fpdb.kinds.covers.sections import NOTES, UNIT, Whitened, sections, whiten
from fpdb.kinds.covers.voting import SCALES, SectionIndex
from fpdb.media.decode import Recording
from fpdb.store import Keys, Layout, Rows, View
from fpdb.store.rows import Numbers

PENALTY = 0.25
"""Two frames add to an alignment if their correlation is above this."""
BEND = 0.3
"""What it costs to skip a frame."""
SHORTLIST, SHORTLIST_SHARE = 30, 0.025
"""The tracks with the most votes that are aligned in full."""
SKETCHED, SKETCHED_SHARE = 6_000, 0.05
"""The choices of a track and a key, in order of votes, that get a first look."""
AGREEMENT_SECONDS = 1 / 16
"""Turns the agreement of progressions into evidence, so that chance reaches about as much at both scales."""
CHANCE = 0.115
"""Measured on MIDI pieces that are not versions of each other. Unrelated recordings score less."""
SMALL_LIBRARY = 100_000
"""Frames that every database is taken to have besides its own. A small one may well be all of one style."""
DECOY = 0.75
"""The share that is taken off of what the query gains when played backwards."""
HALF_SCORE = 5.0
"""The seconds of evidence that score 0.5."""

_KEPT_TRACKS = 128  # A track comes up again for each further key that is tried.


@dataclass(frozen=True)
class Aligned:
    index: SectionIndex

    rate = FRAMING.rate

    @property
    def layout(self) -> Layout:
        return Layout((self.index.index.key_bits,) * self.index.tables, stride=PITCH_CLASSES)

    def extract(self, recording: Recording) -> bytes:
        return bytes(tuned_chroma(recording))

    def is_valid(self, fingerprint: bytes) -> bool:
        return len(fingerprint) > PITCH_CLASSES and len(fingerprint) % PITCH_CLASSES == 0

    def is_blank(self, fingerprint: bytes) -> bool:
        chroma = Chroma.from_bytes(fingerprint).frames
        starts = np.arange(0, len(chroma), NOTES.step)
        return not any(len(sections(whiten(chroma, scale), starts, scale.step)[0]) for scale in SCALES)

    def keys(self, fingerprints: Rows) -> Iterator[Keys]:
        tracks = [Chroma.from_bytes(fingerprint).frames for fingerprint in fingerprints]
        return self.index.keys(tracks, fingerprints.offsets[:-1] // PITCH_CLASSES + 1)

    def search(self, view: View, query: Query, k: int | None) -> Answer:
        search = _Search(view, query, k)
        if query.scan:
            for item in view.items().tolist():
                search.compare(item, range(PITCH_CLASSES))
        else:
            items, shifts = self.index.ranking(view, search.asked.frames)
            search.try_in_order(items, shifts, max(SHORTLIST, SHORTLIST_SHARE * len(view)))
            sketched = max(SKETCHED, round(SKETCHED_SHARE * PITCH_CLASSES * len(view)))
            search.try_in_order(*search.by_sketch(items[:sketched], shifts[:sketched]), SHORTLIST)
        return Answer(list(search.hits.values()), len(search.tried), min(search.least))


class _Search:
    """One query's comparisons. A shift is how many semitones the query lies above a track."""

    def __init__(self, view: View, query: Query, k: int | None) -> None:
        self.view, self.transpose, self.k = view, query.transpose, k
        self.asked = Chroma.from_bytes(query.fingerprint)
        self.notes = whiten(self.asked.frames, NOTES)
        self.progressions = Progression.of(self.asked.frames).in_keys()
        self._stored = functools.lru_cache(_KEPT_TRACKS)(functools.partial(_analysed, view))
        self.hits: dict[int, Hit] = {}
        self.tried: dict[int, set[int]] = defaultdict(set)
        by_chance = (
            chance_evidence(len(self.notes), view.collection.bytes // PITCH_CLASSES),
            AGREEMENT_SECONDS * chance_agreement(view.collection.items),
        )
        self.least = [
            score(query.caution * each) if query.min_score is None else query.min_score for each in by_chance
        ]

    def by_sketch(self, items: Numbers, shifts: Numbers) -> tuple[Numbers, Numbers]:
        """The same choices, those first whose progressions look most alike. Votes miss many free covers."""
        sketches = Progression.of(self.asked.frames, SKETCH_POOL).in_keys()
        agreements = np.zeros(len(items))
        for item, rows in groupby(np.argsort(items).tolist(), lambda row: int(items[row])):
            self.view.checkpoint()
            stored = Progression.of(Chroma.from_bytes(self.view.fingerprint(item)).frames, SKETCH_POOL)
            for row in rows:
                agreements[row] = agreement(sketches[shifts[row]], stored)
        order = np.argsort(-agreements, kind="stable")
        return items[order], shifts[order]

    def try_in_order(self, items: Numbers, shifts: Numbers, shortlist: float) -> None:
        """Only failures use up the shortlist until there are k hits, for a piece may have many versions."""
        seen: set[int] = set()
        failed: set[int] = set()
        for item, shift in zip(map(int, items), map(int, shifts), strict=True):
            wanted = self.k is None or len(self.hits) < self.k
            if len(failed if wanted else seen) >= shortlist:
                break
            seen.add(item)
            if shift not in self.tried[item]:
                self.compare(item, [shift])
            if item in self.hits:
                failed.discard(item)
            else:
                failed.add(item)

    def compare(self, item: int, shifts: Sequence[int]) -> None:
        self.view.checkpoint()
        self.tried[item].update(shifts)
        cents, notes, progression = self._stored(item)
        for shift in shifts:
            semitones = round(shift + (self.asked.cents - cents) / 100) % PITCH_CLASSES
            if semitones and not self.transpose:
                continue
            scores = (
                score(evidence(np.roll(self.notes, -shift, axis=1), notes)),
                score(AGREEMENT_SECONDS * agreement(self.progressions[shift], progression)),
            )
            found = max(each if each >= least else 0 for each, least in zip(scores, self.least, strict=True))
            if found > (self.hits[item].score if item in self.hits else 0):
                self.hits[item] = hit(item, found, semitones)


def _analysed(view: View, item: int) -> tuple[int, Whitened, Progression]:
    """A stored track's tuning, notes and progression."""
    stored = Chroma.from_bytes(view.fingerprint(item))
    return stored.cents, whiten(stored.frames, NOTES), Progression.of(stored.frames)


def evidence(query: Whitened, stored: Whitened) -> float:
    """What the best alignment gains beyond a decoy's, in seconds of perfect agreement.

    Backwards, the query has the same notes and the same pulse, but is no longer the piece.
    """
    forwards, backwards = (
        align(frames, stored, round(PENALTY * UNIT**2), round(BEND * UNIT**2))
        for frames in (query, query[::-1].copy())
    )
    return max(forwards - DECOY * backwards, 0) / ((1 - PENALTY) * UNIT**2 * FRAMES_PER_SECOND)


def chance_evidence(query_frames: int, stored_frames: int) -> float:
    """The evidence that the best unrelated track reaches for at most one query in twenty.

    The best local alignment grows with the logarithm of the number of pairs of frames (Karlin and Altschul).
    Music also repeats, so a chance similarity adds up over a longer query, until the pieces move on.
    """
    minutes = min(max(query_frames / FRAMES_PER_SECOND / 60, 0.25), 2)
    return CHANCE * math.log(1 + query_frames * (stored_frames + SMALL_LIBRARY)) * math.sqrt(minutes)


def score(seconds: float) -> float:
    return seconds / (seconds + HALF_SCORE)
