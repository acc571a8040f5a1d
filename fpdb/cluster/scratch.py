"""Monitoring and tuning weigh many items against one another, so they need them in one place.

Both run as for an embedded database, on a temporary one that holds the items which matter.
"""

import io
import os
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from math import ceil
from typing import Any, NamedTuple, cast

import numpy as np

from fpdb._kernels.scopes import contextmanager
from fpdb.cluster import extraction
from fpdb.cluster.pins import Pins
from fpdb.cluster.shard import Shard, ShardDatabase, ShardItem
from fpdb.kinds.base import Kind, Tuning, checked_options, options_of
from fpdb.results import Fingerprint, Item, Match, Name, Occurrence
from fpdb.store import Size, Store, View

SAMPLE = Size(20_000, 1 << 28)
"""The most of a collection that tuning looks at."""

_RATE = 11_025  # at least twice the rate at which any method reads sound
# Windows overlap by a third, so that any 2.5 seconds lie whole in one of them.
_STRIDE, _WINDOW = 5 * _RATE, 15 * _RATE // 2
_MEMORY = 6  # strides for which a track stays after it was last heard
_WAV_HEADER = struct.pack(  # of mono floats, with the length left open
    "<4si8sIHHIIHH4si", b"RIFF", -1, b"WAVEfmt ", 16, 3, 1, _RATE, 4 * _RATE, 4, 32, b"data", -1
)


class ScratchDatabase(ShardDatabase):
    collection = Size(0, 0)

    @contextmanager
    def _view(self) -> Iterator[View]:
        with super()._view() as view:
            view.collection = self.collection
            yield view


@contextmanager
def _scratch_database(kind: Kind) -> Iterator[ScratchDatabase]:
    with tempfile.TemporaryDirectory(prefix="fpdb-") as folder:
        Store.create(path := os.path.join(folder, "scratch"), kind)
        with ScratchDatabase(path) as scratch:
            yield scratch


def tune(
    pins: Pins, search: Callable[[Any], list[Match]], samples: Any, targets: Mapping[str, Any]
) -> Tuning:
    """On all items if they are few, or else on a random sample and those that the samples are copies of."""
    share = min(most / max(size, 1) for most, size in zip(SAMPLE, pins.collection, strict=True))
    if share >= 1:
        entries: Iterable[ShardItem] = pins.entries(fingerprints=True)
    else:
        count = ceil(share * pins.items / len(pins.statuses))
        entries = sorted(chain(*pins.ask(Shard.sample, count).values()))
        if isinstance(samples, Iterable) and not isinstance(samples, str | bytes):
            samples = list(samples)
            entries += pins.find(list(_names_in(samples, pins.kind, search))).values()
    with _scratch_database(pins.kind) as scratch:
        scratch.collection = pins.collection
        with scratch.transaction() as transaction:
            for entry in entries:
                transaction.add(entry.name, Fingerprint(entry.fingerprint, pins.kind._format))
        return scratch.tune(samples, dry_run=True, **targets)


def _names_in(samples: list[Any], kind: Kind, search: Callable[[Any], list[Match]]) -> Iterator[Name]:
    """A sample names its item, or is a clip that must be identified. What is neither is left to the kind."""
    for index, sample in enumerate(samples):
        is_pair = isinstance(sample, tuple | list) and len(sample) in (2, 3)
        if is_pair and isinstance(sample[0], str | int | np.integer):
            yield sample[0] if isinstance(sample[0], str) else int(sample[0])
        elif "monitor" in kind._declaration.options:  # a kind whose items can be found from clips
            clip = extraction.kept(sample[1] if is_pair and sample[0] is None else sample)
            clip, samples[index] = extraction.opened([clip, clip])
            with suppress(ValueError, TypeError):
                yield from (match.name for match in search(clip))


class Candidates(NamedTuple):
    names: list[Name]
    collection: Size


CandidateSearch = Callable[[Any, Mapping[str, Any]], Candidates]


def monitor(
    kind: Kind,
    search: CandidateSearch,
    get: Callable[[Name], Item | None],
    source: Any,
    options: Mapping[str, Any],
) -> Iterator[Occurrence]:
    """Search the shards for each window, and copy what they find before the monitor reaches it."""
    # This refuses what the kind cannot use, and reads nothing yet.
    kind._monitor(cast(Any, None), source, **checked_options(kind, "monitor", options))
    shared = {option: value for option, value in options.items() if option in options_of(kind, "search")}

    def occurrences() -> Iterator[Occurrence]:
        with _scratch_database(kind) as scratch:
            relay = _Relay(_relayed(source, scratch, lambda clip: search(clip, shared), get))
            relay.fill()
            yield from scratch.monitor(io.BufferedReader(relay), **options)
            relay.raise_failure()

    return occurrences()


def _relayed(
    source: Any,
    scratch: ScratchDatabase,
    search: Callable[[Any], Candidates],
    get: Callable[[Name], Item | None],
) -> Iterator[bytes]:
    """The recording as a WAV stream, whose pieces come once the scratch database has its candidates."""
    window = np.zeros(0, np.float32)
    last_heard: dict[Name, int] = {}
    for number, stride in enumerate(_strides(source)):
        window = np.concatenate([window, stride])[-_WINDOW:]
        names, scratch.collection = search((window, _RATE))
        new = [item for name in names if name not in last_heard and (item := get(name))]
        last_heard |= dict.fromkeys(names, number)
        with scratch.transaction() as transaction:
            for item in new:
                transaction.add(item.name, item.fingerprint, item.metadata)
            for name in [name for name, heard in last_heard.items() if heard + _MEMORY < number]:
                del last_heard[name]
                with suppress(KeyError):
                    transaction.remove(name)
        yield (b"" if number else _WAV_HEADER) + stride.astype("<f4").tobytes()


def _strides(source: Any) -> Iterator[np.ndarray]:
    from fpdb.media.decode import Recording

    waiting = np.zeros(0, np.float32)
    for chunk in Recording(source, _RATE, to_the_end=True):
        waiting = np.concatenate([waiting, chunk])
        while len(waiting) >= _STRIDE:
            stride, waiting = waiting[:_STRIDE], waiting[_STRIDE:]
            yield stride
    yield np.append(waiting, np.float32(0))  # never empty, or the decoder would refuse a silent stream


class _Relay(io.RawIOBase):
    """A stream of pieces. A failure ends it and is kept, since the decoder would blame the file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces
        self._rest = memoryview(b"")
        self._failure: BaseException | None = None

    def readable(self) -> bool:
        return True

    def fill(self) -> None:
        self._rest = self._rest or memoryview(next(self._pieces, b""))

    def readinto(self, buffer: Any) -> int:
        try:
            self.fill()
        except BaseException as failure:
            self._failure = failure
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure
