"""`fpdb add`."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from fpdb import kinds
from fpdb.cli import declared, files, inputs, options
from fpdb.cli.console import Failures, Progress, count, describe, say, warn
from fpdb.cli.databases import Location, label
from fpdb.cli.output import show_facts
from fpdb.cli.workers import Outcome, awaited_outcomes, outcomes
from fpdb.errors import InvalidTypeError, InvalidValueError, MissingFileError

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase
    from fpdb.results import Fingerprint, Metadata

# Rarer commits merge less and leave a smaller file; a kill loses the work since the last.
COMMIT_SECONDS = 5.0
COMMIT_BYTES = 16 << 20


@click.command("add", short_help="Add files, folders or lists; create the database if need be.")
@options.database
@options.paths
@click.option(
    "--kind", "kind_label", type=click.Choice(kinds.labels()), help="[default: guessed from the files]"
)
@options.pairs("--set", "extra", "Metadata for every item; KEY:=JSON for other than text. Repeatable.")
@click.option("--force", is_flag=True, help="Read unchanged files again too.")
@click.option("--prune", is_flag=True, help="Remove items below these folders whose files are gone.")
@options.shards
@options.jobs
@options.style
@options.reading
@declared.flags("settings", "chosen")
@options.pass_failures
def add_command(
    failures: Failures,
    /,
    location: Location,
    paths: Sequence[str],
    kind_label: str | None,
    extra: Mapping[str, Any],
    force: bool,
    prune: bool,
    shards: int | None,
    jobs: int,
    style: str,
    reading: Mapping[str, str],
    chosen: Mapping[str, Any],
) -> None:
    """Add files, folders or lists of fingerprints to DB, which is created if need be.

    Unchanged files are skipped and changed ones replaced, so run it again to resume or to catch up.

    \b
    Examples:
      fpdb add music.fpdb ~/Music
      fpdb add photos.fpdb ~/Pictures --prune
      fpdb add covers.fpdb ~/Music --kind covers
      fpdb add hashes.fpdb hashes.csv
    """
    with contextlib.ExitStack() as stack:
        if (db := location.existing(shards)) is None:
            kind = _kind_for(paths, kind_label, chosen, reading)
        else:
            kind = stack.enter_context(db).kind
            _check_agreement(location.path, kind, kind_label, chosen)
        found = inputs.gather(paths, label(kind), failures.add)
        if not found:
            warn(f"Found no files for a database of {label(kind)} in {', '.join(paths)}.")
        listed = [path for path in found if inputs.is_list(path, label(kind), reading)]
        single = list(itertools.filterfalse(set(listed).__contains__, found))
        adder = Adder(location, shards, kind, db, stack, failures, extra, reading, jobs)
        try:
            for path in listed:
                adder.add_list(path)
            adder.add_files(single, force)
            if prune:
                adder.prune(paths)
            if not failures.count:
                adder.database()
        finally:
            adder.summarise(style)


def _kind_for(
    paths: Sequence[str], kind_label: str | None, given: Mapping[str, Any], reading: Mapping[str, str]
) -> Kind:
    if all(path != files.STDIN and files.is_gone(path) for path in paths):
        raise MissingFileError(f"{paths[0]} does not exist. Check the path.")
    implied = "bits" if given.keys() & {"bits", "index"} else None
    kind_label = kind_label or implied or inputs.guess_kind(paths, reading)
    if kind_label is None:
        raise InvalidValueError(
            f"Found no audio, pictures, lists or text in {', '.join(paths)}. Check the path, or give --kind."
        )
    if kind_label == "bits" and "bits" not in given:
        from fpdb.ingest import lists

        found = files.expand(paths, files.SORTS["bits"], lambda message: None)
        given = {**given, "bits": lists.length_in(found, lists.Reading(**reading))}
    return declared.new_kind(kind_label, given)


def _check_agreement(path: str, kind: Kind, kind_label: str | None, given: Mapping[str, Any]) -> None:
    if kind_label not in (None, label(kind)):
        raise click.UsageError(f"{path} holds {label(kind)}, not {kind_label}. Use another database.")
    if declared.changed(kind, given) != kind:
        raise click.UsageError(f"{path} has other settings: {kind}. Leave them out, or use `fpdb reindex`.")


@dataclass
class Adder:
    location: Location
    shards: int | None
    kind: Kind
    db: AnyDatabase | None
    stack: contextlib.ExitStack
    failures: Failures
    extra: Mapping[str, Any]
    reading: Mapping[str, str]
    jobs: int
    tally: Counter[str] = field(default_factory=Counter)

    def database(self) -> AnyDatabase:
        """Created once there is something to put in, so that a mistaken command leaves nothing behind."""
        if self.db is None:
            self.db = self.stack.enter_context(self.location.create(self.kind, self.shards))
            say(f"Created {self.location.path} for {label(self.kind)}.")
        return self.db

    def add_list(self, path: str) -> None:
        """All of the list goes in, or none."""
        from fpdb.ingest import lists

        def read() -> Iterator[lists.Batch]:
            done = 0
            with Progress("Adding") as progress:
                for batch in lists.read(path, self.kind, lists.Reading(**self.reading)):
                    yield batch
                    progress(done := done + len(batch.names))

        def store(batch: lists.Batch) -> int:
            metadata = batch.metadata
            if self.extra:
                metadata = [{**own, **self.extra} for own in metadata or [{}] * len(batch.names)]
            transaction.add_many(batch.names, batch.values, metadata, threads=self.jobs)
            return len(batch.names)

        try:
            inputs.check(path, label(self.kind), self.location.path)
            if self.db is None:  # a list that is faulty from the start is to create no database
                with warnings.catch_warnings(action="ignore"):
                    next(read(), None)
            db = self.database()
            before = len(db)
            with db._changes() as transaction:
                written = sum(batch.apply(store) for batch in read())
        except (InvalidValueError, InvalidTypeError, MissingFileError) as error:
            self.failures.add(f"{describe(error, lists.title(path))} Nothing of this file was added.")
        else:
            self._count(written, len(db) - before)

    def add_files(self, paths: Sequence[str], force: bool) -> None:
        pending = self._changed(paths, force)
        batch: list[tuple[str, Fingerprint, Metadata]] = []
        held, due = 0, time.monotonic() + COMMIT_SECONDS / 5
        results = self._extracted(list(pending))
        try:
            with Progress("Adding") as progress, contextlib.closing(results):
                for done, (path, fingerprint, error, _) in enumerate(results, 1):
                    if error:
                        self.failures.add(error)
                    else:
                        batch.append(
                            (os.path.abspath(path), fingerprint, {**fingerprint.facts, **pending[path]})
                        )
                        held += len(fingerprint.data)
                    if held > COMMIT_BYTES or time.monotonic() > due:
                        self._commit(batch)
                        batch, held, due = [], 0, time.monotonic() + COMMIT_SECONDS
                    progress(done, len(pending))
        except KeyboardInterrupt:
            self._commit(batch)
            raise
        self._commit(batch)

    def _extracted(self, paths: Sequence[str]) -> Generator[Outcome, None, None]:
        """Media for shards is analysed by the cluster's cores, and all else by those of this machine."""
        work = functools.partial(_fingerprint, self.kind, self.location.path, self.reading)
        if paths and (self.shards or self.location.sharded):
            from fpdb.cluster import extraction, session

            if extraction.is_media(self.kind):
                self.stack.enter_context(session.joined(self.location.ray))
                in_task = functools.partial(work, extraction.fingerprint)
                return awaited_outcomes(in_task, paths, extraction.concurrency(self.kind, None))
        return outcomes(functools.partial(work, type(self.kind).fingerprint), paths, self.jobs)

    def _changed(self, paths: Sequence[str], force: bool) -> dict[str, Metadata]:
        """The files to read, each with the metadata that it gets beside its own."""
        pending: dict[str, Metadata] = {}
        seen = set()
        own = inputs.FACTS.get(label(self.kind), ())
        with Progress("Looking for changes") as progress:
            for done, path in enumerate(paths):
                progress(done, len(paths))
                if path == files.STDIN:
                    self.failures.add("An item is named by its path, so only lists can be added from -.")
                    continue
                if (name := os.path.abspath(path)) in seen:
                    continue
                seen.add(name)
                try:
                    status = os.stat(path)
                except OSError as error:
                    self.failures.add(describe(error, path))
                    continue
                wanted = {**self.extra, "size": status.st_size, "mtime_ns": status.st_mtime_ns}
                item = None if self.db is None else self.db.get(name)
                old = item.metadata if item else {}
                if not force and all(key in old and old[key] == value for key, value in wanted.items()):
                    self.tally["unchanged"] += 1
                else:
                    pending[path] = {key: value for key, value in old.items() if key not in own} | wanted
        return pending

    def _commit(self, batch: list[tuple[str, Fingerprint, Metadata]]) -> None:
        if batch:
            db = self.database()
            before = len(db)
            names, fingerprints, metadata = map(list, zip(*batch, strict=True))
            db.add_many(names, fingerprints, metadata)
            self._count(len(batch), len(db) - before)

    def _count(self, written: int, growth: int) -> None:
        added = min(max(growth, 0), written)  # other writers change the size too
        self.tally.update(added=added, replaced=written - added)

    def prune(self, paths: Sequence[str]) -> None:
        if self.db is None:
            return
        tops = [os.path.abspath(path) for path in paths if os.path.isdir(path)]
        below = tuple(os.path.join(top, "") for top in tops)
        gone = [
            name
            for name, metadata in self.db.items()
            if isinstance(name, str)
            and name.startswith(below)
            and "mtime_ns" in metadata
            and files.is_gone(name)
        ]
        unmounted = Counter(filter(None, map(_unmounted_at, gone)))
        for folder, number in unmounted.items():
            warn(
                f"Kept {count(number, 'item')} below {folder}, which is empty or leads nowhere, like a "
                f"drive that is not mounted. To drop them: fpdb remove {self.location.path} {folder}"
            )
        gone = [name for name in gone if not _unmounted_at(name)]
        self.tally["pruned"] = self.db.remove_many(gone)

    def summarise(self, style: str) -> None:
        self.tally["failed"] = self.failures.count
        counts = {word: self.tally[word] for word in ("added", "replaced", "unchanged", "pruned", "failed")}
        if style != "table":
            show_facts(style, counts)
        elif self.db is not None:
            parts = [f"{number:,} {word}" for word, number in counts.items() if number or word == "added"]
            say(f"{', '.join(parts)}. {self.location.path} holds {count(len(self.db), 'item')}.")


def _unmounted_at(path: str) -> str | None:
    """The folder above a missing file where a drive may be missing: an empty one, or a broken link."""
    folder = os.path.dirname(path)
    while files.is_gone(folder):
        folder = os.path.dirname(folder)
    try:
        with os.scandir(folder) as entries:
            return None if any(not entry.name.startswith(".") for entry in entries) else folder
    except OSError:
        return folder


def _fingerprint(
    kind: Kind,
    database: str,
    reading: Mapping[str, str],
    extract: Callable[[Kind, Any], Fingerprint],
    path: str,
) -> Fingerprint:
    return extract(kind, inputs.value_of(path, label(kind), database, reading))
