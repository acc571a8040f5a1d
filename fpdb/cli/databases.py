"""The one place where the command opens and creates databases, embedded or sharded."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import fpdb

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind


@dataclass(frozen=True)
class Location:
    path: str
    ray: str | None = None

    @property
    def vacant(self) -> bool:
        """Whether nothing is there yet, or only an empty folder."""
        return not os.listdir(self.path) if os.path.isdir(self.path) else not os.path.lexists(self.path)

    @property
    def sharded(self) -> bool:
        return self.ray is not None

    def read(self) -> fpdb.Database:
        return fpdb.open(self.path, readonly=True)

    def write(self) -> fpdb.Database:
        return fpdb.open(self.path)

    def create(self, kind: Kind, shards: int | None = None) -> fpdb.Database:
        # Another `add` may have created it since we looked.
        return fpdb.create(self.path, kind, exist_ok=True)


def label(kind: Kind) -> str:
    """The kind as --kind names it."""
    name = type(kind).__name__.lower()
    return "audio" if name == "waveprint" else name
