"""Groups of stored items that match one another, with what to keep and what to drop, for any kind.

`library.py` hides where the items are, `linking.py` finds the pairs, and `choosing.py` decides each group
with the help of `disk.py` and the kind's grader. `page.py` and `corpus.py` write the results out.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable

from fpdb.kinds.base import Hit
from fpdb.results import Group, Name, Pair

RULES = ("best", "oldest", "newest", "largest", "smallest", "shortest-name")
"""The values of `prefer`."""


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
