"""Items and tables in LMDB. Nothing here knows what a fingerprint means, and nothing else imports lmdb."""

from fpdb._kernels.scopes import Closable, Gate
from fpdb.store.rows import Rows
from fpdb.store.scheme import MAX_TABLES, Keys, Layout, Progress, Size, silent
from fpdb.store.segment import Batch
from fpdb.store.store import Store
from fpdb.store.view import View
from fpdb.store.writer import Writer

__all__ = [
    "MAX_TABLES",
    "Batch",
    "Closable",
    "Gate",
    "Keys",
    "Layout",
    "Progress",
    "Rows",
    "Size",
    "Store",
    "View",
    "Writer",
    "silent",
]
