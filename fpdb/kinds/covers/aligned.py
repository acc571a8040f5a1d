"""The default method: sections vote for a shortlist, and alignment gives the verdict.

A fingerprint is the bytes of a track's `Chroma`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpdb._kernels.covers import align
from fpdb.kinds.base import Hit
from fpdb.kinds.covers.chroma import FRAMES_PER_SECOND, FRAMING, PITCH_CLASSES, Chroma, tuned_chroma
from fpdb.kinds.covers.method import Answer, Query, hit
from fpdb.kinds.covers.sections import NOTES, UNIT, Frames, Whitened, sections, whiten
from fpdb.kinds.covers.voting import SCALES, SectionIndex
from fpdb.media.decode import Recording
from fpdb.store import Keys, Layout, Rows, View

PENALTY = 0.25
"""Two frames add to an alignment if their correlation is above this."""
BEND = 0.3
"""What it costs to skip a frame."""
SHORTLIST = 30
SHORTLIST_SHARE = 0.025
CHANCE = 0.115
"""Measured on MIDI pieces that are not versions of each other. Unrelated recordings score less."""
SMALL_LIBRARY = 100_000
"""Frames that every database is taken to have besides its own. A small one may well be all of one style."""
DECOY = 0.75
"""The share that is taken off of what the query gains when played backwards."""
HALF_SCORE = 5.0
"""The seconds of evidence that score 0.5."""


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
        asked = Chroma.from_bytes(query.fingerprint)
        frames = whiten(asked.frames, NOTES)
        least = query.min_score
        if least is None:
            least = score(
                query.caution * chance_evidence(len(frames), view.collection.bytes // PITCH_CLASSES)
            )
        shortlist = math.inf if query.scan else max(SHORTLIST, SHORTLIST_SHARE * len(view))
        hits: dict[int, Hit] = {}
        compared: set[int] = set()
        for item, shifts in self._candidates(view, asked.frames, query.scan):
            # Only failures use up the shortlist until there are k hits, for a piece may have many versions.
            if len(compared) - (len(hits) if k is None or len(hits) < k else 0) >= shortlist:
                break
            view.checkpoint()
            compared.add(item)
            stored = Chroma.from_bytes(view.fingerprint(item))
            whitened = whiten(stored.frames, NOTES)
            for shift in shifts:
                semitones = round(shift + (asked.cents - stored.cents) / 100) % PITCH_CLASSES
                if query.transpose or semitones == 0:
                    found = score(evidence(np.roll(frames, -shift, axis=1), whitened))
                    if found >= least and found > (hits[item].score if item in hits else 0):
                        hits[item] = hit(item, found, semitones)
        return Answer(list(hits.values()), len(compared), least)

    def _candidates(self, view: View, chroma: Frames, scan: bool) -> Iterator[tuple[int, Iterable[int]]]:
        """Items to align, with the keys to try. An item may come again, with a key that had fewer votes."""
        if scan:
            return ((item, range(PITCH_CLASSES)) for item in view.items().tolist())
        ranking = zip(*self.index.ranking(view, chroma), strict=True)
        return ((int(item), [int(shift)]) for item, shift in ranking)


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
