"""The one place where the command opens and creates databases, embedded or sharded."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, BinaryIO

import click

import fpdb
from fpdb.errors import MissingFileError
from fpdb.wording import shell_word

if TYPE_CHECKING:
    from fpdb.ingest.adding import Remote
    from fpdb.protocols import AnyDatabase, Progress


@dataclass(frozen=True)
class Location:
    """A database's folder, and the Ray cluster that serves it if it is sharded."""

    path: str
    ray: str | None = None

    @property
    def sharded(self) -> bool:
        return self.ray is not None or os.path.isfile(os.path.join(self.path, "shards.json"))

    def beside(self, path: str) -> Location:
        """Another database that the same command names."""
        other = Location(path)
        return Location(path, self.ray) if other.sharded or not os.path.exists(path) else other

    def read(self, *, partial: bool = False) -> AnyDatabase:
        if self.sharded:
            return fpdb.cluster.open(self.path, self.ray, readonly=True, partial=partial)
        return fpdb.open(self.path, readonly=True)

    def write(self) -> AnyDatabase:
        return fpdb.cluster.open(self.path, self.ray) if self.sharded else fpdb.open(self.path)

    def existing(self, shards: int | None = None) -> AnyDatabase | None:
        """The database open for writing, or None if there is room to create it."""
        if self.ray is None and _is_vacant(self.path):
            return None
        try:
            db = self.write()
        except MissingFileError:
            if self.ray is None:  # The folder holds something else.
                raise
            return None
        if shards not in (None, getattr(db, "shards", None)):
            db.close()
            raise click.UsageError(
                f"--shards is for a new database, and {self.path} exists. "
                f"To shard it anew: fpdb merge NEW {shell_word(self.path)} --shards {shards}"
            )
        return db

    def create(self, kind: fpdb.Kind, shards: int | None = None) -> AnyDatabase:
        # Another process may have created it since we looked.
        if shards or self.sharded:
            return fpdb.cluster.create(self.path, kind, shards, self.ray, exist_ok=True)
        return fpdb.create(self.path, kind, exist_ok=True)

    def remote(self, shards: int | None) -> Remote | None:
        """What extracts fingerprints for a sharded database, which need not exist yet."""
        if not (shards or self.sharded):
            return None
        from fpdb.cluster import extraction

        return functools.partial(extraction.remote, self.ray)

    def restore(self, source: str | BinaryIO, shards: int | None, progress: Progress) -> AnyDatabase:
        if shards or self.sharded:
            return fpdb.cluster.restore(self.path, source, shards, self.ray, progress=progress)
        return fpdb.restore(self.path, source, progress=progress)

    def check(self, repair: bool, progress: Progress) -> fpdb.Report:
        if not self.sharded:  # a damaged database may not open
            return fpdb.check(self.path, repair=repair, progress=progress)
        with self.write() if repair else self.read() as db:
            return db.check(repair=repair, progress=progress)


def _is_vacant(path: str) -> bool:
    return not os.listdir(path) if os.path.isdir(path) else not os.path.lexists(path)


def label(kind: fpdb.Kind) -> str:
    """The kind as --kind names it."""
    return kind._declaration.label
