"""A snapshot of every shard, taken together. It is what one read sees, and how it learns the whole size."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import msgpack

from fpdb import kinds
from fpdb.cluster import folders
from fpdb.cluster.actors import Actors
from fpdb.cluster.shard import Pin, Shard, ShardItem
from fpdb.kinds.base import Kind
from fpdb.results import Name
from fpdb.store import Closable, Size, records

T = TypeVar("T")

_tokens = itertools.count()


def chunks(values: Iterable[T], size: int = 256) -> Iterator[list[T]]:
    iterator = iter(values)
    return iter(lambda: list(itertools.islice(iterator, size)), [])


def find(actors: Actors, pin: Pin | None, names: Sequence[Name], fingerprints: bool) -> dict[Name, ShardItem]:
    """The items that have these names. Only their own shards are asked."""
    packed = records.pack_names(names)
    homes = folders.homes(packed, len(actors.shards))
    arguments = {shard: (pin, packed.where(homes == shard), fingerprints) for shard in set(homes.tolist())}
    return {entry.name: entry for found in actors.ask(Shard.find, arguments).values() for entry in found}


class Pins(Closable):
    """With `renewable`, a shard that restarts takes a new snapshot, which is harmless to searches alone."""

    def __init__(self, actors: Actors, partial: bool, renewable: bool = False, patient: bool = False) -> None:
        self.actors, self.partial, self.renewable = actors, partial, renewable
        self.token = next(_tokens)
        try:
            self.statuses = actors.ask(
                Shard.pin, dict.fromkeys(actors.shards, (self.token,)), partial, patient
            )
            items, size = map(sum, zip(*(status.size for status in self.statuses.values()), strict=True))
            self.items = items
            # Missing shards are taken to be like the others, so that thresholds stay where they were.
            self.collection = Size(*(n * len(actors.shards) // len(self.statuses) for n in (items, size)))
            self.groups = self._grouped()
            """The shards that have each of the settings. They differ only while a change is under way."""
        except BaseException:
            self.close()
            raise

    def _grouped(self) -> list[tuple[Kind, list[int]]]:
        groups: dict[int, list[int]] = {}
        for shard, status in self.statuses.items():
            groups.setdefault(status.digest, []).append(shard)
        for digest, (shard, *_) in groups.items():
            if digest not in self.actors.kinds:
                pin = self.pin()._replace(renewable=digest)
                header = self.actors.ask(Shard.header, {shard: (pin,)})[shard]
                self.actors.kinds[digest] = kinds.from_header(msgpack.unpackb(header, use_list=False))
        return [(self.actors.kinds[digest], shards) for digest, shards in groups.items()]

    def close(self) -> None:
        self.actors.tell(Shard.unpin, self.token)

    @property
    def kind(self) -> Kind:
        """That of the first shard, which the others follow."""
        return self.groups[0][0]

    def pin(self, where: Any = None) -> Pin:
        return Pin(self.token, self.collection, where)

    def ask(
        self,
        operation: Callable[..., T],
        *arguments: Any,
        where: Any = None,
        shards: Sequence[int] | None = None,
    ) -> dict[int, T]:
        def pin(shard: int) -> Pin:
            return self.pin(where)._replace(renewable=self.statuses[shard].digest if self.renewable else None)

        calls = {shard: (pin(shard), *arguments) for shard in shards or self.statuses}
        return self.actors.ask(operation, calls, self.partial)

    def find(self, names: Sequence[Name], fingerprints: bool = True) -> dict[Name, ShardItem]:
        return find(self.actors, self.pin(), names, fingerprints)

    def entries(self, where: Any = None, fingerprints: bool = False) -> Iterator[ShardItem]:
        """All items, earliest first, with a page of each shard in memory."""

        def rest(shard: int, page: tuple[list[ShardItem], int | None]) -> Iterator[ShardItem]:
            while True:
                entries, start = page
                yield from entries
                if start is None:
                    return
                page = self.ask(Shard.page, start, fingerprints, where=where, shards=[shard])[shard]

        firsts = self.ask(Shard.page, 0, fingerprints, where=where)
        return heapq.merge(*itertools.starmap(rest, firsts.items()))
