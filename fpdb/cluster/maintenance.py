"""Describing, checking and copying all shards, and moving items in and out of them in bulk."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from fpdb.arguments import whole_number
from fpdb.cluster import folders, order, pins, session
from fpdb.cluster.actors import Actors
from fpdb.cluster.changes import Changes, Piece, commit, gathered
from fpdb.cluster.connection import Connection
from fpdb.cluster.folders import Manifest
from fpdb.cluster.pins import Pins
from fpdb.cluster.shard import Shard
from fpdb.errors import Error
from fpdb.maintenance.merging import Incoming, OnConflict, conflict, counted
from fpdb.results import Report
from fpdb.store import Batch, Progress, Rows, records, silent

T = TypeVar("T")

_TOTALS = (
    "items",
    "outdated_items",
    "segments",
    "removed_items",
    "live_bytes",
    "dead_bytes",
    "free_bytes",
    "file_bytes",
)
_MOST_NAMED = 100  # lost items in the message of a repair that fails


def on_every_shard(
    actors: Actors, progress: Progress, operation: Callable[..., T], *arguments: Any
) -> dict[int, T]:
    progress(0, len(actors.shards))
    answers = actors.ask(operation, dict.fromkeys(actors.shards, arguments))
    progress(len(answers), len(answers))
    return answers


def describe(fixed: Pins, tables: bool | None, progress: Progress) -> dict[str, Any]:
    infos, addresses = fixed.ask(Shard.info, tables), session.nodes()
    progress(len(infos), len(infos))
    totals = {key: sum(info[key] for info in infos.values()) for key in _TOTALS}
    shards = [
        {"shard": shard, "node": addresses.get(fixed.actors.places[shard])}
        | {key: info[key] for key in ("path", *_TOTALS, "tables")}
        for shard, info in infos.items()
    ]
    return infos[min(infos)] | totals | {"path": fixed.actors.path, "tables": None, "shards": shards}


def check(actors: Actors, repair: bool, progress: Progress) -> Report:
    reports = on_every_shard(actors, progress, Shard.check, False)
    if repair:
        reports |= _repair(actors, {shard: report for shard, report in reports.items() if not report.ok})
    return Report(
        sum(report.items for report in reports.values()),
        [f"Shard {shard}: {problem}" for shard, report in reports.items() for problem in report.problems],
        [name for report in reports.values() for name in report.lost],
        sum(report.unnamed for report in reports.values()),
        any(report.repaired for report in reports.values()),
    )


def _repair(actors: Actors, found: dict[int, Report]) -> dict[int, Report]:
    """The damage is `found` beforehand, since a repair that runs twice finds none the second time."""
    try:
        repairs = actors.ask(Shard.check, dict.fromkeys(found, (True,)))
    except Error as error:
        if lost := [name for report in found.values() for name in report.lost]:
            named = ", ".join(map(repr, lost[:_MOST_NAMED])) + ", ..." * (len(lost) > _MOST_NAMED)
            error.args = (f"{error} Some of the {len(lost):,} damaged items may have been dropped: {named}.",)
        raise
    return {
        shard: report if report.repaired else replace(found[shard], repaired=True)
        for shard, report in repairs.items()
    }


def compact(actors: Actors, progress: Progress) -> int:
    """The sizes are compared here, since a compaction that runs twice saves nothing the second time."""
    before = on_every_shard(actors, silent, Shard.file_size)
    after = on_every_shard(actors, progress, Shard.compact)
    return sum(max(before[shard] - after[shard], 0) for shard in before)


def back_up(actors: Actors, path: str, progress: Progress) -> None:
    actors.require(actors.shards)
    with folders.building(path, actors.manifest, folders.survey(path)) as claim:
        on_every_shard(actors, progress, Shard.back_up, claim)


def build(
    connection: Connection, path: str, incoming: Incoming, shards: int | None, progress: Progress
) -> None:
    """Make a sharded database of these items. It appears whole or not at all."""
    shards = None if shards is None else whole_number("shards", shards, 1, folders.MAX_SHARDS)
    nodes = folders.survey(path)
    manifest = Manifest.new(shards or len(nodes), incoming.kind)
    with folders.building(path, manifest, nodes):
        places = folders.create_shards(path, incoming.kind, manifest.shards, list(nodes))
        with closing(Actors(connection, path, manifest, places if incoming.items else {}, False)) as actors:
            for batch in gathered(counted(incoming, progress)):
                piece = Piece(manifest.shards)
                piece.append(_restamped(batch))
                commit(actors, piece.shares)


def outgoing(fixed: Pins) -> Incoming:
    """The items, earliest first and without their stamps."""

    def batches() -> Iterator[Batch]:
        for entries in pins.chunks(fixed.entries(fingerprints=True)):
            _, names, metadata, fingerprints = zip(*entries, strict=True)
            packed = records.pack_metadata_rows(metadata)
            yield Batch(records.pack_names(names), packed, Rows.of(fingerprints))

    return Incoming(fixed.actors.path, fixed.kind, fixed.items, batches())


def take_in(
    actors: Actors, changes: Changes, incoming: Incoming, on_conflict: OnConflict, progress: Progress
) -> int:
    taken = 0
    for batch in gathered(counted(incoming, progress)):
        wanted = batch if on_conflict == "replace" else _new_items(actors, batch, on_conflict)
        changes._add([_restamped(wanted)])
        taken += len(wanted)
    return taken


def _new_items(actors: Actors, batch: Batch, on_conflict: OnConflict) -> Batch:
    names = [records.unpack_name(name) for name in batch.names]
    present = pins.find(actors, None, names, fingerprints=False)
    if on_conflict == "error" and present:
        raise conflict(actors.path, next(iter(present)))
    return batch.where(np.array([name not in present for name in names], bool))


def _restamped(batch: Batch) -> Batch:
    metadata = [records.unpack_metadata(packed) for packed in batch.metadata]
    for each in metadata:
        order.take_stamp(each)  # which it has if it comes from a shard that was opened by itself
    return Batch(batch.names, order.stamped([each or None for each in metadata]), batch.fingerprints)
