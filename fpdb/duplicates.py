"""Groups of stored items that match one another, found through the index for any kind."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from fpdb import batching
from fpdb.kinds.base import Hit, Kind, with_options
from fpdb.results import Group, Name, Pair
from fpdb.store import View

Edge = tuple[float, Mapping[str, Any]]


def find(
    view: View,
    kind: Kind,
    threads: int,
    progress: Callable[[int, int], object] | None,
    options: Mapping[str, Any],
) -> list[Group]:
    """Each item is a query. An exact copy of an earlier one is not, since it would find the same items.

    So a thousand copies make a thousand pairs, and not half a million.
    """
    edges: dict[tuple[int, int], Edge] = {}
    done = 0

    def chunks() -> Iterator[list[int]]:
        nonlocal done
        seen: set[bytes] = set()
        size = batching.chunk_size(view, kind._batch, threads)
        for items, fingerprints in view.batches():
            originals = []
            for item, fingerprint in zip(items.tolist(), fingerprints, strict=True):
                if len(fingerprint) > 32:
                    fingerprint = hashlib.sha256(fingerprint).digest()
                if view.admits(item) and fingerprint not in seen:
                    seen.add(fingerprint)
                    originals.append(item)
            done += len(items) - len(originals)
            yield from (originals[start : start + size] for start in range(0, len(originals), size))

    def search(items: list[int]) -> list[tuple[int, list[Hit]]]:
        answers = with_options(kind._duplicates, view, view.fingerprints(np.array(items)), options=options)
        return list(zip(items, answers, strict=True))

    with closing(batching.mapped(search, chunks(), threads, view.cancel)) as results:
        for answers in results:
            for item, hits in answers:
                for hit in hits:
                    if hit.item != item and (hit.item, item) not in edges and view.admits(hit.item):
                        edges[item, int(hit.item)] = hit.score, hit.details
            done += len(answers)
            if progress:
                progress(done, len(view))
    return grouped(edges, view.name)


def grouped(edges: Mapping[tuple[int, int], Edge], name_of: Callable[[int], Name]) -> list[Group]:
    """The connected components, each in the order of its items' numbers."""
    parents: dict[int, int] = {}

    def root(item: int) -> int:
        while (parent := parents.setdefault(item, item)) != item:
            parents[item] = item = parents[parent]
        return item

    for ends in edges:
        earlier, later = sorted(map(root, ends))
        parents[later] = earlier
    names = {item: name_of(item) for item in sorted(parents)}
    groups: dict[int, Group] = defaultdict(lambda: Group([], []))
    for item, name in names.items():
        groups[root(item)].names.append(name)
    for (first, second), (score, details) in sorted(edges.items()):
        groups[root(first)].pairs.append(Pair(names[first], names[second], score, dict(details)))
    return list(groups.values())
