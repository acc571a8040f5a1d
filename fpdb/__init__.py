"""fpdb: find the stored item that a damaged copy came from."""

from importlib import import_module
from typing import TYPE_CHECKING

from fpdb import model
from fpdb.database import Database, check, create, open, restore
from fpdb.errors import DecodingWarning, Error
from fpdb.index.bit_indexes import FingerprintHash, SampleHash, WeakBits
from fpdb.kinds.audio import Audio
from fpdb.kinds.base import Kind, Tuning
from fpdb.kinds.bits import Bits
from fpdb.kinds.covers import Covers
from fpdb.kinds.images import Images
from fpdb.kinds.sets import Sets
from fpdb.results import Fingerprint, Group, Item, Match, Occurrence, Pair, Report
from fpdb.transactions import Snapshot, Transaction

__all__ = [
    "Audio",
    "Bits",
    "Covers",
    "Database",
    "DecodingWarning",
    "Error",
    "Fingerprint",
    "FingerprintHash",
    "Group",
    "Images",
    "Item",
    "Kind",
    "Match",
    "Occurrence",
    "Pair",
    "Report",
    "SampleHash",
    "Sets",
    "Snapshot",
    "Transaction",
    "Tuning",
    "WeakBits",
    "check",
    "create",
    "model",
    "open",
    "restore",
]

if TYPE_CHECKING:
    from fpdb import cluster as cluster
else:

    def __getattr__(name: str) -> object:
        """`fpdb.cluster` imports Ray, so it waits for its first use."""
        if name == "cluster":
            return import_module("fpdb.cluster")
        raise AttributeError(f"module 'fpdb' has no attribute {name!r}")
