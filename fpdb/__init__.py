"""fpdb: find the stored item that a damaged copy came from."""

from importlib import import_module
from typing import TYPE_CHECKING

from fpdb.errors import (
    DamagedError,
    DecodingWarning,
    Error,
    ExistsError,
    InvalidTypeError,
    InvalidValueError,
    MissingExtraError,
    MissingFileError,
    MissingItemError,
    ReadOnlyError,
    StateError,
    StorageError,
)

if TYPE_CHECKING:
    from fpdb import cluster as cluster
    from fpdb import model
    from fpdb.database import Database, create, open, restore
    from fpdb.ingest.interface import Summary, read_list
    from fpdb.kinds.audio.kind import Audio
    from fpdb.kinds.base import Kind, Tuning
    from fpdb.kinds.bits.indexes import FingerprintHash, SampleHash, WeakBits
    from fpdb.kinds.bits.kind import Bits
    from fpdb.kinds.covers.kind import Covers
    from fpdb.kinds.custom import CustomKind
    from fpdb.kinds.images.kind import Images
    from fpdb.kinds.sets.kind import Sets
    from fpdb.kinds.sets.shingling import shingles
    from fpdb.maintenance.operations import check
    from fpdb.media.sources import AudioFile
    from fpdb.results import Fingerprint, Group, Item, Match, Occurrence, Pair, Report
    from fpdb.transactions import Snapshot, Transaction

__all__ = [
    "Audio",
    "AudioFile",
    "Bits",
    "Covers",
    "CustomKind",
    "DamagedError",
    "Database",
    "DecodingWarning",
    "Error",
    "ExistsError",
    "Fingerprint",
    "FingerprintHash",
    "Group",
    "Images",
    "InvalidTypeError",
    "InvalidValueError",
    "Item",
    "Kind",
    "Match",
    "MissingExtraError",
    "MissingFileError",
    "MissingItemError",
    "Occurrence",
    "Pair",
    "ReadOnlyError",
    "Report",
    "SampleHash",
    "Sets",
    "Snapshot",
    "StateError",
    "StorageError",
    "Summary",
    "Transaction",
    "Tuning",
    "WeakBits",
    "check",
    "create",
    "model",
    "open",
    "read_list",
    "restore",
    "shingles",
]

# Names load on first use: a program pays for one kind, and the command can configure numpy before it loads.
_NAMES = {
    "database": "Database create open restore",
    "ingest.interface": "Summary read_list",
    "kinds.bits.indexes": "FingerprintHash SampleHash WeakBits",
    "kinds.audio.kind": "Audio",
    "kinds.base": "Kind Tuning",
    "kinds.bits.kind": "Bits",
    "kinds.covers.kind": "Covers",
    "kinds.custom": "CustomKind",
    "kinds.images.kind": "Images",
    "kinds.sets.kind": "Sets",
    "kinds.sets.shingling": "shingles",
    "maintenance.operations": "check",
    "media.sources": "AudioFile",
    "results": "Fingerprint Group Item Match Occurrence Pair Report",
    "transactions": "Snapshot Transaction",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # or any misspelt name would pass the type checker

    def __getattr__(name: str) -> object:
        if name in ("cluster", "model"):
            return import_module(f"fpdb.{name}")
        for module, names in _NAMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(import_module(f"fpdb.{module}"), name))
        raise AttributeError(f"module 'fpdb' has no attribute {name!r}")
