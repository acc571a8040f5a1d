"""Pictures: Waveprint keys find candidates, and their stored thumbnails verify them.

A fingerprint is a 32 x 32 RGB thumbnail, followed by one of what lies inside the bars if the picture has any.
Only the query pays for mirrors, crops and captions: it probes once for each variant at what was done to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.pixels import resize
from fpdb.errors import InvalidValueError
from fpdb.index import minhash
from fpdb.index.minhash import Channel, Votes
from fpdb.kinds.base import Hit
from fpdb.kinds.images import DECLARATION, KEY_HASHES, TABLES, similarity, variants
from fpdb.kinds.images.pictures import Pixels, encode, read_picture, turned
from fpdb.kinds.images.thumbnails import CHANNELS, DETAIL_SIDE, SIDE, WHOLE, cut, inside_bars, wavelets
from fpdb.kinds.images.variants import Variant
from fpdb.kinds.minhashed import MinHashed
from fpdb.results import Fingerprint, Metadata
from fpdb.store import Rows, View
from fpdb.store.rows import Numbers

THUMBNAIL_BYTES = SIDE * SIDE * 3
MIN_SCORE = 0.8
SURE_SCORE = 1 - similarity.CHANGE_COST  # no copy that was turned, cropped or captioned scores more
LONGEST_LIST = 200  # that a variant reads; the picture as it is reads all, to find any number of exact copies
CANDIDATES = 6  # of each family of variants, verified at a time


class Queries(NamedTuple):
    pictures: list[list[Pixels]]
    """For each query, the square of the whole picture, and that of what lies inside its bars."""
    min_score: float


@dataclass(frozen=True)
class Images(MinHashed):
    """Pictures, found again after compression, resizing, recolouring, captions, turns and light crops."""

    tables: int = field(default=TABLES.default, kw_only=True)
    key_hashes: int = field(default=KEY_HASHES.default, kw_only=True)

    _declaration = DECLARATION
    _channel_count = len(CHANNELS)
    _stride = THUMBNAIL_BYTES

    @staticmethod
    def thumbnail(fingerprint: Fingerprint) -> bytes:
        """The stored picture as a PNG of 32 x 32 pixels."""
        return encode(_thumbnails(Images().fingerprint(fingerprint).data)[0], "PNG", SIDE)

    # Items

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        picture = read_picture(value)
        thumbnails = [cut(square, [WHOLE]).tobytes() for square in _squares(picture.resized(DETAIL_SIDE))]
        return b"".join(thumbnails), {"width": picture.width, "height": picture.height}

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        if len(fingerprint) not in (THUMBNAIL_BYTES, 2 * THUMBNAIL_BYTES):
            raise InvalidValueError(f"The fingerprint is not of format {self._format}. Extract it again.")

    def _channels(self, fingerprints: Rows) -> Sequence[Channel]:
        return [Channel.of_wavelets(each) for each in wavelets(_thumbnails(fingerprints.data))]

    # Queries

    def _prepare(self, values: Sequence[Any], *, min_score: float | None) -> Queries:
        least = MIN_SCORE if min_score is None else min_score
        return Queries([self._pictures(value) for value in values], least)

    def _pictures(self, value: Any) -> list[Pixels]:
        if isinstance(value, Fingerprint):
            return list(_thumbnails(self.fingerprint(value).data))
        return _squares(read_picture(value).resized(DETAIL_SIDE))

    def _search(self, view: View, queries: Queries, k: int | None) -> list[list[Hit]]:
        return [_Search(self, view, each, queries.min_score, k).hits() for each in queries.pictures]

    def _explain(self, view: View, queries: Queries, k: int | None) -> dict[str, Any]:
        search = _Search(self, view, queries.pictures[0], queries.min_score, k)
        search.hits()
        return {"guesses": search.tried, "candidates": search.verified, "min_score": queries.min_score}


class _Search:
    """One query: first as it is, and then under every variant, unless that has settled it."""

    def __init__(self, kind: Images, view: View, pictures: list[Pixels], least: float, k: int | None) -> None:
        self.kind, self.view, self.pictures, self.least, self.k = kind, view, pictures, least, k
        self.scores: dict[int, float] = {}
        self.tried = self.verified = 0

    def hits(self) -> list[Hit]:
        self._try([variants.unchanged(self.pictures)], 0)
        if not self._settled(SURE_SCORE):
            self._try(variants.changed(self.pictures), LONGEST_LIST)
        return [Hit(item, score) for item, score in self.scores.items()]

    def _settled(self, least: float) -> bool:
        return self.k is not None and sum(score >= least for score in self.scores.values()) >= self.k

    def _try(self, families: list[list[Variant]], longest: int) -> None:
        """Verify each family's candidates in order of votes, for as long as they yield matches."""
        tried = [variant for family in families for variant in family]
        self.tried += len(tried)
        keys = self.kind._key_matrix(Rows.of([variant.thumbnail.tobytes() for variant in tried]))
        votes = minhash.vote(self.view, keys, longest)
        family_of = np.repeat(np.arange(len(families)), [len(family) for family in families])
        rows, positions, ranks = _ranked(votes, family_of)
        fruitful, start, size = np.arange(len(families)), 0, CANDIDATES
        while not self._settled(1):
            portion = np.flatnonzero((start <= ranks) & (ranks < start + size))
            portion = portion[np.isin(family_of[rows[portion]], fruitful)]
            if not len(portion):
                break
            items, places = self.view.locate(positions[portion])
            usable = np.flatnonzero((items >= 0) & self.view.admitted(items))
            if len(usable):
                picked = [tried[row] for row in rows[portion[usable]]]
                portion = np.delete(portion, usable[~self._verify(picked, items[usable], places[usable])])
            fruitful, start, size = family_of[rows[portion]], start + size, min(2 * size, 256)

    def _verify(self, tried: list[Variant], items: Numbers, places: Numbers) -> NDArray[np.bool_]:
        self.view.checkpoint()
        self.verified += len(items)
        stored = _thumbnails(self.view.windows(items, places * THUMBNAIL_BYTES, THUMBNAIL_BYTES))
        stored = np.array([turned(each, variant.turn) for each, variant in zip(stored, tried, strict=True)])
        parts, turns = np.array([(variant.part, variant.turn) for variant in tried]).T
        windows = np.array([variant.window for variant in tried], np.float64)
        scores = np.zeros(len(items))
        for part in np.unique(parts):
            some = np.flatnonzero(parts == part)
            alike = similarity.compare(self.pictures[part], stored[some], windows[some])
            some = some[alike.candidate]
            unframed = (places[some] > 0) | (part > 0)
            np.maximum.at(scores, some, similarity.score(alike, turns[some] > 1, unframed))
        matched = (scores >= self.least) & (scores > 0)
        for item, score in zip(items[matched].tolist(), scores[matched].tolist(), strict=True):
            self.scores[item] = max(score, self.scores.get(item, 0))
        return np.asarray(matched)


def _ranked(votes: Votes, family_of: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """For each position that a family found: its best variant, itself, and its rank by their votes."""
    pairs = family_of[votes.row] << 48 | votes.posting
    order = np.lexsort((-votes.weight, pairs))
    firsts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    best, totals = order[firsts], np.add.reduceat(votes.weight[order], firsts)
    families = family_of[votes.row[best]]
    best = best[np.lexsort((-totals, families))]
    return votes.row[best], votes.posting[best], np.arange(len(best)) - families.searchsorted(families)


def _thumbnails(data: bytes | NDArray[np.uint8]) -> Pixels:
    return np.frombuffer(data, np.uint8).reshape(-1, SIDE, SIDE, 3)


def _squares(square: Pixels) -> list[Pixels]:
    inside = inside_bars(square)
    return (
        [square] if inside == WHOLE else [square, resize(square, np.array([inside], float), len(square))[0]]
    )
