"""A database in shards, each on the disk of a node of a Ray cluster. No transaction spans shards."""

from importlib.util import find_spec

from fpdb.errors import MissingExtraError

if find_spec("ray") is None:
    raise MissingExtraError(
        "A sharded database needs Ray. Install fpdb with its extra 'cluster', or: pip install ray", name="ray"
    )

from fpdb.cluster.database import ShardedDatabase, create, open, restore
from fpdb.cluster.errors import MissingShardError, PartialAnswerWarning

__all__ = ["MissingShardError", "PartialAnswerWarning", "ShardedDatabase", "create", "open", "restore"]
