"""Adding files and lists to a database: resuming, committing as it goes, and pruning."""

from __future__ import annotations

import contextlib
import functools
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import fpdb
from fpdb import paths
from fpdb.arguments import thread_count
from fpdb.errors import ExistsError, InvalidTypeError, InvalidValueError, MissingExtraError, MissingFileError
from fpdb.ingest import STAMP, folders, workers
from fpdb.ingest.inputs import Inputs, check, is_list, value_of
from fpdb.ingest.interface import Summary
from fpdb.ingest.messages import Listener, count, describe
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import STDIN, Source
from fpdb.wording import shell_word

if TYPE_CHECKING:
    from fpdb.ingest import lists
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase, Progress
    from fpdb.results import Fingerprint, Metadata

# Rarer commits merge less and leave a smaller file; a kill loses the work since the last.
COMMIT_SECONDS = 5.0
COMMIT_BYTES = 16 << 20

Extract = Callable[["Kind", Any], "Fingerprint"]
Remote = Callable[["Kind"], AbstractContextManager[tuple[Extract, int]]]
"""Connects to a cluster, and gives a function that extracts there and how many calls to have under way."""


@dataclass
class Target:
    """A database, or with `create` one that is made only once there is something to put into it."""

    path: str
    kind: Kind
    db: AnyDatabase | None
    create: Callable[[], AnyDatabase] | None = None
    remote: Remote | None = None

    def opened(self) -> AnyDatabase:
        if self.db is None:
            assert self.create
            self.db = self.create()
        return self.db


class Relay(Listener):
    """Keeps the messages in a summary, and passes progress on."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.summary, self._progress = Summary(), progress

    def note(self, message: str) -> None:
        self.summary.notes.append(message)

    def fail(self, message: str) -> None:
        self.summary.failed += 1
        self.summary.errors.append(message)

    def progress(self, activity: str, done: int, total: int | None) -> None:
        if self._progress and activity == "Adding":
            self._progress(done, total or done)


class Adder:
    """One run. It counts into `summary` as it goes, so that the counts survive an interruption."""

    def __init__(
        self, target: Target, inputs: Inputs, summary: Summary, extra: Mapping[Any, Any], jobs: int | None
    ) -> None:
        self._target, self._inputs, self._summary = target, inputs, summary
        self._extra, self._jobs = extra, thread_count(jobs)
        self._listener, self._options = inputs.listener, inputs.options
        self._declaration = target.kind._declaration
        self._speller = paths.Speller()
        self._done = 0

    def run(self, *, force: bool, prune: bool) -> None:
        listed: list[Source] = []
        single: list[Source] = []
        by_name = {self._name(each): each for each in self._inputs.select(self._declaration)}
        for source in by_name.values():
            (listed if is_list(source, self._declaration, self._options) else single).append(source)
        if not by_name:
            where = ", ".join(self._inputs.paths)
            warnings.warn(
                f"Found no files for a database of {self._declaration.label} in {where}.", stacklevel=1
            )
        try:
            self._respell(single)
            pending = self._changed(single, force)
            if listed:
                self._add_lists(listed, len(pending))
            self._add_files(pending)
            if prune and self._target.db is not None:
                self._prune(self._target.db)
        finally:
            self._inputs.report_skipped()
            self._summary.skipped += self._inputs.skipped.total()

    def _name(self, source: Source) -> str:
        return self._speller.name(source.path, was_listed=source.found)

    def _count(self, written: int, growth: int) -> None:
        added = min(max(growth, 0), written)  # other writers change the size too
        self._summary.added += added
        self._summary.replaced += written - added

    # Lists

    def _add_lists(self, sources: Sequence[Source], files_after: int) -> None:
        from fpdb.ingest import lists

        run = lists.Run(self._target.kind, self._options, self._listener, sources)
        for source in sources:

            def read(source: Source = source) -> Iterator[lists.Batch]:
                for batch in run.read(source, self._target.db):
                    yield batch
                    self._listener.progress("Adding", run.rows, run.expected_rows() + files_after)

            try:
                check(source, self._declaration)
                self._add_list(read)
            except (InvalidValueError, InvalidTypeError, MissingFileError, MissingExtraError) as error:
                run.undo()
                if source.found and isinstance(error, lists.NotAListError):
                    self._inputs.skip(source)
                else:
                    self._listener.fail(f"{describe(error, source.title)} Nothing of this file was added.")
            else:
                self._summary.skipped += run.keep()
        self._done = run.rows
        self._listener.progress("Adding", self._done, self._done + files_after)

    def _add_list(self, read: Callable[[], Iterator[lists.Batch]]) -> None:
        """A list that fails or is empty is to leave no new database behind."""
        target = self._target
        if target.db is None and not any(batch.names for batch in read()):
            return
        if target.db is None and not target.remote and not os.path.lexists(target.path):
            from fpdb.store.files import new_folder

            with contextlib.suppress(ExistsError):  # another process has created it meanwhile
                with new_folder(target.path) as folder, fpdb.create(folder, target.kind) as db:
                    counts = self._write(db, read())
                target.opened()
                self._count(*counts)
                return
        elif target.db is None:
            for batch in read():
                batch.apply(lambda some: target.kind._extract_many(some.values))
        self._count(*self._write(target.opened(), read()))

    def _write(self, db: AnyDatabase, batches: Iterator[lists.Batch]) -> tuple[int, int]:
        """How many items were written, and how much the database grew."""

        def store(batch: lists.Batch) -> int:
            metadata = batch.metadata
            if self._extra:
                metadata = [{**own, **self._extra} for own in metadata or [{}] * len(batch.names)]
            changes.add_many(batch.names, batch.values, metadata, threads=self._jobs)
            return len(batch.names)

        before = len(db)
        with db._changes() as changes:
            written = sum(batch.apply(store) for batch in batches)
        return written, len(db) - before

    # Files

    def _respell(self, sources: Sequence[Source]) -> None:
        """A file whose name has changed only in letter case or Unicode form keeps its one item."""
        if (db := self._target.db) is None or not sources or not len(db):
            return
        names = {self._name(source) for source in sources}
        if new := [name for name in names if paths.has_other_spellings(name) and name not in db]:
            wanted = paths.Paths(new)
            old = {name: stored for stored in db if stored not in names for name in wanted.equal_to(stored)}
            if not old:
                return
            with db._changes() as changes:
                for name, stored in old.items():
                    item = db[stored]
                    changes.add_many([name], [item.fingerprint], [item.metadata], threads=1)
                changes.remove_many(old.values())

    def _changed(self, sources: Sequence[Source], force: bool) -> dict[Source, Metadata]:
        """The files to read, each with the metadata that it gets beside its own."""
        pending: dict[Source, Metadata] = {}
        db, facts = self._target.db, (*self._declaration.facts, "audio_track")
        for done, source in enumerate(sources):
            self._listener.progress("Looking for changes", done, len(sources))
            if source.path == STDIN:
                lines = f" For a text on each line, give {self._options.spelled('lines')}."
                self._listener.fail(
                    "An item is named by its path, so only lists can be added from -."
                    + lines * ("texts" in self._declaration.list_values)
                )
                continue
            try:
                status = os.stat(source.path)
            except OSError as error:
                self._listener.fail(describe(error, source.path))
                continue
            wanted = {**self._extra, **dict(zip(STAMP, (status.st_size, status.st_mtime_ns), strict=True))}
            if self._options.audio_track:
                wanted["audio_track"] = self._options.audio_track
            item = None if db is None else db.get(self._name(source))
            old = item.metadata if item else {}
            if (
                item
                and not force
                and all(key in old and old[key] == value for key, value in wanted.items())
                and not self._target.kind._is_outdated(item.fingerprint.data)
            ):
                self._summary.unchanged += 1
            else:
                pending[source] = {key: value for key, value in old.items() if key not in facts} | wanted
        return pending

    def _add_files(self, pending: Mapping[Source, Metadata]) -> None:
        batch: list[tuple[str, Fingerprint, Metadata]] = []
        held, due = 0, time.monotonic() + COMMIT_SECONDS / 5
        try:
            with contextlib.closing(self._extracted(list(pending))) as results:
                for done, (source, fingerprint, error) in enumerate(results, self._done + 1):
                    if error:
                        self._listener.fail(error)
                    else:
                        metadata = {**fingerprint.facts, **pending[source]}
                        batch.append((self._name(source), fingerprint, metadata))
                        held += len(fingerprint.data)
                    if held > COMMIT_BYTES or time.monotonic() > due:
                        self._commit(batch)
                        batch, held, due = [], 0, time.monotonic() + COMMIT_SECONDS
                    self._listener.progress("Adding", done, self._done + len(pending))
        except KeyboardInterrupt:
            self._commit(batch)
            raise
        self._commit(batch)

    def _extracted(self, sources: Sequence[Source]) -> Generator[workers.Outcome, None, None]:
        """Media for shards is analysed by the cluster's cores, and all else by those of this machine."""
        kind, remote = self._target.kind, self._target.remote
        work = functools.partial(_fingerprint, kind, self._options)
        if sources and remote and self._declaration.media:
            with remote(kind) as (extract, threads):
                yield from workers.on_threads(functools.partial(work, extract), sources, threads)
        else:
            here = functools.partial(work, type(kind).fingerprint)
            yield from workers.outcomes(here, sources, self._jobs, self._declaration.decoders)

    def _commit(self, batch: list[tuple[str, Fingerprint, Metadata]]) -> None:
        if batch:
            db = self._target.opened()
            before = len(db)
            db.add_many(*map(list, zip(*batch, strict=True)), threads=1)
            self._count(len(batch), len(db) - before)

    def _prune(self, db: AnyDatabase) -> None:
        tops = paths.Paths(map(self._speller.name, filter(os.path.isdir, self._inputs.paths)))
        gone = {
            name: folders.unmounted_at(name)
            for name, metadata in db.items()
            if isinstance(name, str) and tops.above(name) and STAMP[-1] in metadata
            if folders.is_gone(name)
        }
        for folder, number in Counter(filter(None, gone.values())).items():
            command = f"fpdb remove {shell_word(self._target.path)} {shell_word(str(folder))}"
            way_out = command if self._options.as_flags else "remove_many"
            warnings.warn(
                f"Kept {count(number, 'item')} below {folder}, which is empty or leads nowhere, like a "
                f"drive that is not mounted. To drop them, use: {way_out}",
                stacklevel=1,
            )
        self._summary.pruned = db.remove_many([name for name, folder in gone.items() if not folder])


def _fingerprint(kind: Kind, options: ReadOptions, extract: Extract, source: Source) -> Fingerprint:
    return extract(kind, value_of(source, kind._declaration, options))
