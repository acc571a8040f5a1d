"""Finding damage, and writing a data file without it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from fpdb._kernels.scopes import contextmanager
from fpdb.errors import DamagedError, Error
from fpdb.results import Name, Report
from fpdb.store import files, parts, records, state
from fpdb.store.environment import LockedEnvironment
from fpdb.store.locks import WriterLock
from fpdb.store.pages import Pages
from fpdb.store.salvaging import Mask, salvage
from fpdb.store.scheme import Progress, Scheme, UnknownKindError
from fpdb.store.segment import Batch, Segment, fingerprint_parts, name_table
from fpdb.store.sharing import Records
from fpdb.store.source import Source
from fpdb.store.staging import staging_file
from fpdb.store.state import SchemeLoader, State
from fpdb.store.store import Store

_MOST_LISTED = 10


@dataclass
class _Findings:
    problems: list[str] = field(default_factory=list)
    lost: list[Name] = field(default_factory=list)
    unnamed: int = 0
    items: int = 0
    damaged: set[int] = field(default_factory=set)
    """Indexes of segments."""

    def report(self, repaired: bool = False) -> Report:
        return Report(self.items, self.problems, self.lost, self.unnamed, repaired)


def check(path: str, load_scheme: SchemeLoader, progress: Progress) -> Report:
    findings = _Findings()
    with files.explaining(path):
        files.require_database(path)
        try:
            with _safely_read(path, load_scheme, findings) as (reading, current):
                _inspect(reading, current, findings, progress)
        except UnknownKindError:
            raise
        except DamagedError as error:
            findings.problems.append(str(error))
    return findings.report()


def repair(path: str, load_scheme: SchemeLoader, progress: Progress) -> Report:
    """Raises DamagedError if not even the settings and the list of segments can be read."""
    findings = _Findings()
    with files.explaining(path), LockedEnvironment(path) as environment:
        environment.lock()
        findings.problems += _page_faults(path)
        with _pages(path, findings) as pages:
            current = state.load(pages, load_scheme, None)
            _inspect(pages, current, findings, lambda done, total: progress(done, 2 * total))
        total = current.size.items
        if findings.problems:
            # The file is closed before it is replaced.
            with environment.replacing("repaired") as name, _pages(path, _Findings()) as pages:
                _rewrite(pages, current, findings, name, lambda done, _: progress(total + done, 2 * total))
    progress(2 * total, 2 * total)
    return findings.report(repaired=bool(findings.problems))


# Getting at the file


@contextmanager
def _pages(path: str, findings: _Findings) -> Iterator[Pages]:
    with files.data_file(path) as file:
        pages = Pages(file.number, path)
        if pages.may_be_behind:
            findings.problems.append(
                "One of LMDB's two headers is gone, and perhaps the last commit with it."
            )
        yield pages


def _page_faults(path: str) -> list[str]:
    faults = [f"LMDB's pages: {fault}." for fault in files.page_faults(path)]
    return faults[:_MOST_LISTED] + ["LMDB's pages have more faults."] * (len(faults) > _MOST_LISTED)


@contextmanager
def _safely_read(
    path: str, load_scheme: SchemeLoader, findings: _Findings
) -> Iterator[tuple[Records, State]]:
    """A snapshot, beside which writers go on, if LMDB's pages are sound. Otherwise the file at rest."""
    with WriterLock(path) as lock, Store(path, load_scheme, readonly=True) as store:
        if files.page_faults(path):  # which a commit under way can feign
            lock.take()
            findings.problems += _page_faults(path)
        if not findings.problems:
            lock.close()
            try:
                store.open()
            except DamagedError as error:
                findings.problems.append(str(error))
                lock.take()
        if findings.problems:
            with _pages(path, findings) as pages:
                yield pages, state.load(pages, load_scheme, None)
        else:
            with store.view() as view, view.reading.verified():
                yield view.reading, view.state


# Segments


def _inspect(reading: Records, current: State, findings: _Findings, progress: Progress) -> None:
    source, done = Source(reading, current), 0
    findings.items = current.size.items
    progress(done, current.size.items)
    for index, segment in enumerate(current.segments):
        if faults := list(_faults(source, index, segment, current.scheme)):
            findings.damaged.add(index)
            findings.problems += (f"Segment {segment.id}: {fault}." for fault in faults)
            _note_losses(*_survivors(reading, segment, current.scheme), segment, findings)
        done += segment.rows - segment.dead_rows
        progress(done, current.size.items)


def _faults(source: Source, index: int, segment: Segment, scheme: Scheme) -> Iterator[str]:
    columns = []
    for part in parts.COLUMNS:
        try:
            columns.append(source.column(index, part))
        except DamagedError:
            yield f"the column of {parts.describe(part)} is damaged"
    if len(columns) < len(parts.COLUMNS):
        return
    batch = Batch(*columns)
    if unusable := np.count_nonzero(~_usable(batch, scheme)):
        yield f"{unusable:,} of its items are not well-formed"
        return
    dead = batch.where(~segment.alive())
    counted = batch.size, len(batch.fingerprints.data), dead.size, len(dead.fingerprints.data)
    if counted != (
        segment.size,
        segment.fingerprint_bytes,
        segment.dead_size,
        segment.dead_fingerprint_bytes,
    ):
        yield "its size is recorded wrongly"
    if not segment.indexed:
        return
    derived = chain(
        [(parts.NAME_TABLE, name_table(batch.names))], fingerprint_parts(scheme, batch.fingerprints)
    )
    for part, expected in derived:
        try:
            if not np.array_equal(source.part(index, part), expected):
                yield f"the stored {parts.describe(part)} and the items disagree"
        except DamagedError:
            yield f"a block of the {parts.describe(part)} is damaged"


def _usable(batch: Batch, scheme: Scheme) -> Mask:
    usable = np.ones(len(batch), bool)
    for row, (name, metadata, fingerprint) in enumerate(batch):
        try:
            records.unpack_name(name)
            records.unpack_metadata(metadata)
            scheme._check_fingerprint(fingerprint)
        except Error:
            usable[row] = False
    return usable


def _survivors(reading: Records, segment: Segment, scheme: Scheme) -> tuple[Batch, Mask]:
    batch, sound = salvage(reading, segment)
    return batch, sound & segment.alive() & _usable(batch, scheme)


def _note_losses(batch: Batch, saved: Mask, segment: Segment, findings: _Findings) -> None:
    lost = segment.alive() & ~saved
    findings.items -= int(lost.sum())
    for name in batch.names.where(lost):
        try:
            findings.lost.append(records.unpack_name(name))
        except DamagedError:
            findings.unnamed += 1


def _rewrite(reading: Records, current: State, findings: _Findings, name: str, progress: Progress) -> None:
    source, done = Source(reading, current), 0
    with staging_file(name, current.scheme) as staging:
        for index, segment in enumerate(current.segments):
            if index in findings.damaged:
                batch, saved = _survivors(reading, segment, current.scheme)
                staging.add(batch.where(saved))
            else:
                staging.copy(source, index, segment)
            done += segment.rows - segment.dead_rows
            progress(done, current.size.items)
