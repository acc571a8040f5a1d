"""The search for one query, from its cheapest step to its costliest."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from fpdb._kernels.warping import Canvas
from fpdb.index.minhash import Words
from fpdb.kinds.base import Hit
from fpdb.kinds.images import feature_search, variants, verification
from fpdb.kinds.images.fingerprints import Stored
from fpdb.kinds.images.placement import Outline, in_window
from fpdb.kinds.images.queries import Query, Rendering
from fpdb.kinds.images.similarity import SURE_SCORE
from fpdb.kinds.images.thumbnail_search import Resemblance, ThumbnailSearch
from fpdb.kinds.images.verification import MOST_VERSIONS, NEAR_MISS, Candidate, Overlay, Plane
from fpdb.store import Rows, View

LONGEST_LIST = 200  # that a variant reads; the picture as it is reads all, to find any number of exact copies
PATIENCE = 8  # candidates of the features that may fail in a row


class Search:
    def __init__(self, view: View, query: Query, least: float, k: int | None) -> None:
        self._view, self._query, self._least, self._k = view, query, least, k
        self._hits: dict[int, Hit] = {}
        self._seen: dict[int, Candidate] = {}
        self._counts = {"guesses": 0, "features": 0, "candidates": 0}
        self._use(query.rendering)

    def run(self, keys_of: Callable[[Rows], Words], feature_table: int | None) -> None:
        """Any match by features ends the search, but one by thumbnails only if no better is possible."""
        thumbnails = ThumbnailSearch(self._view, keys_of, self._query.squares)
        self._by_thumbnails(thumbnails, [variants.unchanged(self._query.squares)], 0)
        enough = SURE_SCORE
        if feature_table is not None and not self._has_enough(enough):
            enough = self._least if self._by_features(feature_table) else enough
        if not self._has_enough(enough):
            self._by_thumbnails(thumbnails, variants.changed(self._query.squares), LONGEST_LIST)
        if feature_table is not None and not self._has_enough(self._least):
            self._use(self._query.fine_rendering())
            self._by_features(feature_table)
        self._counts["guesses"] += thumbnails.variants
        self._counts["candidates"] += thumbnails.compared

    def hits(self) -> list[Hit]:
        return list(self._hits.values())

    def counts(self) -> dict[str, Any]:
        return {**self._counts, "min_score": self._least}

    def _has_enough(self, least: float) -> bool:
        return self._k is not None and sum(hit.score >= least for hit in self._hits.values()) >= self._k

    def _by_thumbnails(
        self, search: ThumbnailSearch, families: list[list[variants.Variant]], longest: int
    ) -> None:
        for resemblances in search.resemblances(families, longest, self._least):
            resemblances.sort(key=lambda each: -each.score)
            candidates = [self._candidate(each) for each in resemblances]
            self._note(candidates)
            for each in candidates:
                is_beaten = self._has_enough(max(each.thumbnail_score, SURE_SCORE) + 1e-6)
                if each.thumbnail_score >= self._least - NEAR_MISS and not is_beaten:
                    self._verify(each)
            if self._has_enough(1):
                return

    def _candidate(self, found: Resemblance) -> Candidate:
        stored, placement = Stored(self._view.fingerprint(found.item)), found.placement
        if found.square:
            placement = in_window(self._query.inside) @ placement
        if found.thumbnail:
            placement = placement @ np.linalg.inv(in_window(stored.inside()))
        return Candidate(found.item, stored, placement, found.score)

    def _use(self, rendering: Rendering | None) -> None:
        self._rendering = rendering
        self._canvas = rendering and Canvas(rendering.grey)

    def _by_features(self, table: int) -> bool:
        """Go down the candidates for as long as they yield matches. True if there was one."""
        if self._rendering is None:
            return False
        features = self._rendering.features()
        self._counts["features"] += len(features.codes)
        matched, failures = False, 0
        for candidates in feature_search.candidates(self._view, table, features):
            self._note(candidates)
            for each in candidates:
                self._counts["candidates"] += 1
                matched, failures = (True, 0) if self._verify(each) else (matched, failures + 1)
                if failures == PATIENCE:
                    return matched
            if self._has_enough(self._least):
                break
        return matched

    def _note(self, candidates: list[Candidate]) -> None:
        for each in candidates:
            if each.stored.has_detail:
                self._seen.setdefault(each.item, each)

    def _verify(self, candidate: Candidate) -> bool:
        """Record the candidate if it is a match."""
        item, stored, placement, score, inliers = candidate
        overlay = None
        if stored.has_detail and self._rendering and self._canvas:
            overlay = verification.lay_over(self._canvas, self._rendering.resolution, stored, placement)
        if overlay is None:
            outline = Outline.of(placement)
        else:
            outline = Outline.of(overlay.placement)
            score = verification.reviewed(score, overlay)
            score = max(score, verification.score(overlay, outline, inliers, self._view.collection.items))
        if score < self._least or not score:
            return False
        if item in self._hits and score <= self._hits[item].score:
            return True
        if overlay is not None:
            others = list(islice(self._versions(item, overlay), MOST_VERSIONS - 1))
            if verification.fits_only_a_template(overlay, others):
                return False
        self._hits[item] = Hit(item, score, outline._asdict())
        return True

    def _versions(self, item: int, overlay: Overlay) -> Iterator[Plane]:
        """The other candidates that have something in common with this one, in its frame."""
        others = [each for each in self._seen.values() if each.item != item]
        if len(others) >= verification.LEAST_VERSIONS - 1:
            for other in others[: 2 * MOST_VERSIONS]:
                if (version := verification.version_of(overlay, other.stored, other.placement)) is not None:
                    yield version
