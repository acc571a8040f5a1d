"""The operation `duplicates`, from its arguments to its groups."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb import batching
from fpdb.duplicates import RULES, disk
from fpdb.duplicates.choosing import Chooser, Policy
from fpdb.duplicates.library import Library
from fpdb.duplicates.linking import Census, Component, Graph
from fpdb.errors import InvalidTypeError, InvalidValueError, MissingItemError
from fpdb.kinds.base import Hit
from fpdb.kinds.grading import Member, new_grader
from fpdb.results import Group, Name
from fpdb.store import Progress

MAX_READERS = 8  # threads that compare files. Two large photographs take about 500 MB.


def find(
    library: Library,
    progress: Progress,
    prefer: str,
    protect: Any,
    new: Iterable[Name] | None,
    all_pairs: bool,
) -> list[Group]:
    """The arguments are those of `Database.duplicates`."""
    if not isinstance(prefer, str) or prefer not in RULES:
        raise InvalidValueError(f"prefer must be one of {', '.join(RULES)}, not {prefer!r}.")
    if not isinstance(all_pairs, bool):
        raise InvalidTypeError(f"all_pairs must be True or False, not {all_pairs!r}.")
    policy = Policy(prefer, disk.Places("protect", () if protect is None else protect))
    census = Census.of(library)
    total, reported = len(census.items), 0

    def report(done: int) -> None:
        nonlocal reported
        progress(reported := min(max(done, reported), total), total)

    graph = Graph(library, census, _wanted(library, census, new), all_pairs)
    graph.build(report)
    _link_identical_files(graph)
    components = graph.components()

    def decide(some: list[Component]) -> list[Group]:
        members = _members(graph, [item for each in some for item in each.items])
        return [Chooser(graph, policy, {n: members[n] for n in each.items}, each).group() for each in some]

    # Only reading media gains from threads, and it is then worth a task for each group.
    size, threads = (1, min(library.threads, MAX_READERS)) if library.kind._declaration.media else (1024, 1)
    chunks = (components[start : start + size] for start in range(0, len(components), size))
    groups: list[Group] = []
    waiting = sum(len(each.items) for each in components)
    with closing(batching.mapped(decide, chunks, threads, library.cancel)) as results:
        for decided in results:
            groups += decided
            waiting -= sum(len(group.names) for group in decided)
            report(total - waiting // 2)
    report(total)
    return groups


def _wanted(library: Library, census: Census, new: Iterable[Name] | None) -> NDArray[np.bool_]:
    wanted = np.zeros(len(census.twins), bool)
    if new is None:
        wanted[census.items] = True
        return wanted
    if isinstance(new, str | bytes) or not isinstance(new, Iterable):
        raise InvalidTypeError(f"new must be a list of names, not {type(new).__name__}.")
    items = library.find(names := list(new))
    if (items < 0).any():
        raise MissingItemError(
            f"No item is named {names[items.argmin()]!r}. Add new items before checking them."
        )
    wanted[np.intersect1d(items, census.items)] = True
    return wanted


def _members(graph: Graph, items: list[int]) -> dict[int, Member]:
    entries, sizes = graph.library.entries(np.array(items, np.int64)), graph.census.sizes[items].tolist()
    return {
        item: disk.examined(*entry, size) for item, entry, size in zip(items, entries, sizes, strict=True)
    }


def _link_identical_files(graph: Graph) -> None:
    """Blank, silent and short files match nothing, but identical ones still have equal fingerprints."""
    grader = new_grader(graph.library.kind._declaration)
    for items in _unlinked_twins(graph):
        members = _members(graph, items)
        for alike in disk.identical_files(members):
            hub = next((item for item in alike if graph.wanted[item]), None)
            for item in alike:
                if hub is not None and graph.root(item) != graph.root(hub):
                    graph.add(
                        min(hub, item), Hit(max(hub, item), 1.0, grader.identical_details(members[hub]))
                    )


def _unlinked_twins(graph: Graph) -> Iterator[list[int]]:
    """The sets of items that share a fingerprint, and yet are not in one component."""
    items, twins = graph.census.items, graph.census.twins
    later = items[twins[items] != items]
    classes: dict[int, list[int]] = {}
    for item, first in zip(later.tolist(), twins[later].tolist(), strict=True):
        classes.setdefault(first, [first]).append(item)
    for first, alike in classes.items():
        root = graph.root(first)
        if any(graph.root(item) != root for item in islice(alike, 1, None)) and graph.wanted[alike].any():
            yield alike
