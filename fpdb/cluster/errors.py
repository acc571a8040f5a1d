"""What can go wrong only when there are shards."""

from fpdb.errors import Error

INSTALL_RAY = 'pip install "ray>=2.61,<2.62"'


class MissingShardError(Error, ConnectionError):
    """A shard is on no running node, or cannot be opened there. `shards` has the numbers of all such."""

    shards: tuple[int, ...] = ()


class UnreachableError(Error, ConnectionError):
    """Ray cannot be started or joined, or has failed to run something."""


class PartialAnswerWarning(UserWarning):
    """An answer leaves out the items of missing shards, as `partial=True` allows."""
