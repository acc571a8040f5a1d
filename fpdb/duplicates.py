"""Groups of stored items that match one another, found through the index for any kind."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from fpdb import batching
from fpdb.kinds.base import Hit, Kind, checked_options
from fpdb.results import Group, Name, Pair
from fpdb.store import Progress, View


class Links:
    """The pairs found so far. Items are known by numbers, which rise in the order of adding."""

    def __init__(self) -> None:
        self._asked: set[bytes] = set()
        self._hits: dict[tuple[int, int], Hit] = {}

    def is_new(self, fingerprint: bytes) -> bool:
        """An exact copy of an earlier item need not be a query, since it would find the same items.

        So a thousand copies make a thousand pairs, and not half a million.
        """
        before = len(self._asked)
        self._asked.add(hashlib.sha256(fingerprint).digest() if len(fingerprint) > 32 else fingerprint)
        return len(self._asked) > before

    def add(self, item: int, found: int, hit: Hit) -> None:
        if found != item and (found, item) not in self._hits:
            self._hits[item, found] = hit

    def groups(self, name_of: Callable[[int], Name]) -> list[Group]:
        """The connected components, each in the order of its items' numbers."""
        parents: dict[int, int] = {}

        def root(item: int) -> int:
            while (parent := parents.setdefault(item, item)) != item:
                parents[item] = item = parents[parent]
            return item

        for ends in self._hits:
            earlier, later = sorted(map(root, ends))
            parents[later] = earlier
        names = {item: name_of(item) for item in sorted(parents)}
        groups: dict[int, Group] = defaultdict(lambda: Group([], []))
        for item, name in names.items():
            groups[root(item)].names.append(name)
        for (first, second), hit in sorted(self._hits.items()):
            groups[root(first)].pairs.append(Pair(names[first], names[second], hit.score, dict(hit.details)))
        return list(groups.values())


def find(view: View, kind: Kind, threads: int, progress: Progress, options: Mapping[str, Any]) -> list[Group]:
    """Each item is a query."""
    links, done = Links(), 0
    options = checked_options(kind, "duplicates", options)

    def chunks() -> Iterator[list[int]]:
        nonlocal done
        size = batching.chunk_size(view, kind._declaration.batch_size, threads)
        for items, fingerprints in view.batches():
            stored = zip(items.tolist(), fingerprints, strict=True)
            originals = [item for item, data in stored if view.admits(item) and links.is_new(data)]
            done += len(items) - len(originals)
            yield from (originals[start : start + size] for start in range(0, len(originals), size))

    def search(items: list[int]) -> list[tuple[int, list[Hit]]]:
        answers = kind._duplicates(view, view.fingerprints(np.array(items)), **options)
        return list(zip(items, answers, strict=True))

    with closing(batching.mapped(search, chunks(), threads, view.cancel)) as results:
        for answers in results:
            for item, hits in answers:
                for hit in hits:
                    if view.admits(hit.item):
                        links.add(item, int(hit.item), hit)
            done += len(answers)
            progress(done, len(view))
    return links.groups(view.name)
