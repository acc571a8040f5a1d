"""The one place where the command opens and creates databases, embedded or sharded."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import click

import fpdb
from fpdb.errors import MissingFileError

Progress = Callable[[int, int], object]


@dataclass(frozen=True)
class Location:
    """A sharded database has the operations of an embedded one, so the commands take it for one."""

    path: str
    ray: str | None = None

    @property
    def sharded(self) -> bool:
        return self.ray is not None or os.path.isfile(os.path.join(self.path, "shards.json"))

    def beside(self, path: str) -> Location:
        """Another database that the same command names."""
        other = Location(path)
        return Location(path, self.ray) if other.sharded or not os.path.exists(path) else other

    def read(self, *, partial: bool = False) -> fpdb.Database:
        if self.sharded:
            return self._on_ray("open", readonly=True, partial=partial)
        return fpdb.open(self.path, readonly=True)

    def write(self) -> fpdb.Database:
        return self._on_ray("open") if self.sharded else fpdb.open(self.path)

    def existing(self, shards: int | None = None) -> fpdb.Database | None:
        """The database open for writing, or None if there is room to create it."""
        if self.ray is not None:
            try:
                db = self.write()
            except MissingFileError:
                return None
        elif not os.listdir(self.path) if os.path.isdir(self.path) else not os.path.lexists(self.path):
            return None
        else:
            db = self.write()
        if shards not in (None, getattr(db, "shards", None)):
            db.close()
            raise click.UsageError(
                f"--shards is for a new database, and {self.path} exists. "
                f"To shard it anew: fpdb merge NEW {self.path} --shards {shards}"
            )
        return db

    def create(self, kind: fpdb.Kind, shards: int | None = None) -> fpdb.Database:
        # Another process may have created it since we looked.
        if shards or self.sharded:
            return self._on_ray("create", kind, shards=shards, exist_ok=True)
        return fpdb.create(self.path, kind, exist_ok=True)

    def restore(self, source: str | BinaryIO, shards: int | None, progress: Progress) -> fpdb.Database:
        if shards or self.sharded:
            return self._on_ray("restore", source, shards=shards, progress=progress)
        return fpdb.restore(self.path, source, progress=progress)

    def check(self, repair: bool, progress: Progress) -> fpdb.Report:
        if not self.sharded:  # a damaged database may not open
            return fpdb.check(self.path, repair=repair, progress=progress)
        with self.write() if repair else self.read() as db:
            return db.check(repair=repair, progress=progress)

    def changes(self, db: fpdb.Database) -> AbstractContextManager[fpdb.Transaction]:
        """A block whose writes are undone if it raises. Read from `db` inside it."""
        return cast(Any, db).batch() if self.sharded else db.transaction()

    def _on_ray(self, operation: str, *arguments: Any, **options: Any) -> fpdb.Database:
        cluster = importlib.import_module("fpdb.cluster")
        return cast(
            "fpdb.Database", getattr(cluster, operation)(self.path, *arguments, address=self.ray, **options)
        )


def label(kind: fpdb.Kind) -> str:
    """The kind as --kind names it."""
    name = type(kind).__name__.lower()
    return "audio" if name == "waveprint" else name
