"""fpdb: find the stored item that a damaged copy came from."""

from fpdb import model
from fpdb.database import Database, create, open
from fpdb.errors import DecodingWarning, Error
from fpdb.kinds.audio import Audio
from fpdb.kinds.base import Kind, Tuning
from fpdb.results import Fingerprint, Group, Item, Match, Occurrence, Pair
from fpdb.transactions import Snapshot, Transaction

__all__ = [
    "Audio",
    "Database",
    "DecodingWarning",
    "Error",
    "Fingerprint",
    "Group",
    "Item",
    "Kind",
    "Match",
    "Occurrence",
    "Pair",
    "Snapshot",
    "Transaction",
    "Tuning",
    "create",
    "model",
    "open",
]
