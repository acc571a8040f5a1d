"""A database in shards, each on the disk of a node of a Ray cluster. No transaction spans shards."""

from importlib.util import find_spec

from fpdb.cluster.errors import INSTALL_RAY, MissingShardError, PartialAnswerWarning, UnreachableError
from fpdb.errors import MissingExtraError

if find_spec("ray") is None:
    raise MissingExtraError(
        f"A sharded database needs Ray, which is fpdb's extra 'cluster'. Run: {INSTALL_RAY}", name="ray"
    )

from fpdb.cluster.database import ShardedDatabase, create, open, restore

__all__ = [
    "MissingShardError",
    "PartialAnswerWarning",
    "ShardedDatabase",
    "UnreachableError",
    "create",
    "open",
    "restore",
]
