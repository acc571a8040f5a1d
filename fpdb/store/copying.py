"""Backups and compaction."""

import os
from collections.abc import Iterator

from fpdb.store import files, merging
from fpdb.store.scheme import Progress
from fpdb.store.segment import Batch
from fpdb.store.staging import staging_file
from fpdb.store.store import Store
from fpdb.store.view import View


def back_up(view: View, path: str, progress: Progress) -> None:
    """Every block is checked on its way, so a backup that succeeds can be read."""
    with (
        files.new_folder(path) as folder,
        staging_file(os.path.join(folder, files.DATA), view.state.scheme) as staging,
    ):
        done = 0
        progress(done, len(view))
        for index, segment in enumerate(view.state.segments):
            staging.copy(view.source, index, segment)
            done += segment.rows - segment.dead_rows
            progress(done, len(view))
        view.reading.check()


def compact(store: Store, progress: Progress) -> int:
    """Replace the data file by one with the fewest segments. Returns the bytes that this saves."""
    with store.locked() as locked, locked.replacing("compacted") as name, store.view(locked) as view:
        with staging_file(name, view.state.scheme) as staging:
            done = 0
            progress(done, len(view))
            for batch in _largest_batches(view):
                staging.add(batch)
                done += len(batch)
                progress(done, len(view))
        return max(view.reading.file_size() - os.path.getsize(name), 0)


def _largest_batches(view: View) -> Iterator[Batch]:
    weights = [merging.live_weight(segment, view.state.layout.stride) for segment in view.state.segments]
    for run in merging.runs(weights, eager=True) if weights else ():
        yield Batch.join([view.source.batch(index) for index in run])
