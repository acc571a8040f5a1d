"""A database in shards, each on the disk of a node of a Ray cluster. No transaction spans shards."""

from importlib.util import find_spec

from fpdb.errors import MissingExtraError

if find_spec("ray") is None:
    raise MissingExtraError(
        "A sharded database needs Ray. Install fpdb's extra 'cluster': pip install '.[cluster]'",
        name="ray",
    )

from fpdb.cluster.database import ShardedDatabase, create, open, restore
from fpdb.cluster.errors import MissingShardError, PartialAnswerWarning, UnreachableError

__all__ = [
    "MissingShardError",
    "PartialAnswerWarning",
    "ShardedDatabase",
    "UnreachableError",
    "create",
    "open",
    "restore",
]
