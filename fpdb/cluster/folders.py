"""Where the shards are. The database's path names a folder on every node:

shards.json   {"format": 1, "id": "...", "shards": N, "kind": "..."}, on each node that ran at its creation
shard-3/      an ordinary database, on one node
staged-*      pieces of a write that is under way (staging.py)

Nothing records which node has which shard, since nodes change their addresses and disks their nodes.
The nodes are asked instead.
"""

import json
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fpdb import system
from fpdb.cluster import session
from fpdb.cluster.errors import UnreachableError
from fpdb.errors import DamagedError, Error, ExistsError, MissingFileError
from fpdb.kinds.base import Kind, label_of
from fpdb.store import Rows, Store, files
from fpdb.store.locks import LOCK
from fpdb.store.rows import Numbers

MANIFEST = "shards.json"
FORMAT = 1
MAX_SHARDS = 1 << 16


class Manifest(NamedTuple):
    id: str
    shards: int
    kind: str | None
    """The label, which tells a client to send the class of a custom kind along. Release 1 wrote none."""

    @classmethod
    def new(cls, shards: int, kind: Kind) -> "Manifest":
        return cls(uuid.uuid4().hex, shards, label_of(kind))


class Folder(NamedTuple):
    """What one node has at the path."""

    manifest: Manifest | None
    entries: list[str]
    disk: tuple[int, int] | None = None
    """Equal for nodes that see the same folder, as those on one machine do."""


def homes(names: Rows, shards: int) -> Numbers:
    """The shard of each packed name. This is part of the format."""
    return np.fromiter(map(zlib.crc32, names), np.int64, len(names)) % shards


def shard_path(path: str, shard: int) -> str:
    return os.path.join(path, f"shard-{shard}")


def survey(path: str) -> dict[str, Folder]:
    """The folder of each node that answers."""
    asked = {node: session.submit(_look, path, node=node) for node in session.nodes()}
    folders = {}
    for node, result in asked.items():
        with suppress(UnreachableError):
            folders[node] = result()
    if not folders:
        raise UnreachableError("No node of the Ray cluster answers. See what `ray status` says.")
    return folders


def manifest_of(path: str, folders: Mapping[str, Folder]) -> Manifest:
    manifests = {folder.manifest for folder in folders.values() if folder.manifest}
    if len(manifests) > 1:
        raise DamagedError(f"The nodes have different databases at {path}. Move all but one of them away.")
    if manifests:
        return manifests.pop()
    if any(files.DATA in folder.entries for folder in folders.values()):
        raise DamagedError(f"{path} is not sharded. Open it without Ray, or merge it into one that is.")
    raise MissingFileError(f"No running node has a sharded database at {path}.")


def places(path: str, manifest: Manifest, folders: Mapping[str, Folder]) -> dict[int, str]:
    """The node that should serve each shard that was found."""
    holders: dict[int, list[str]] = {}
    for node, folder in folders.items():
        for entry in folder.entries if folder.manifest == manifest else ():
            if (found := re.fullmatch(r"shard-(0|[1-9][0-9]*)", entry)) and int(found[1]) < manifest.shards:
                holders.setdefault(int(found[1]), []).append(node)
    for shard, nodes in holders.items():
        if len({folders[node].disk for node in nodes}) > 1:
            addresses = ", ".join(session.nodes().get(node, node) for node in nodes)
            raise DamagedError(
                f"There are copies of {shard_path(path, shard)} on {addresses}. Keep only the current one."
            )
    return {shard: nodes[shard % len(nodes)] for shard, nodes in holders.items()}


def _require_vacant(path: str, folders: Mapping[str, Folder]) -> None:
    if any(folder.manifest for folder in folders.values()):
        raise ExistsError(f"There is a sharded database at {path} already. Open it, or choose a new path.")
    for node, folder in folders.items():
        if folder.entries:
            raise ExistsError(
                f"{path} on {session.nodes().get(node, node)} is neither empty nor a complete sharded "
                "database. Choose a new path or an empty folder, or wait if another process is creating it."
            )


@contextmanager
def building(path: str, manifest: Manifest, folders: Mapping[str, Folder]) -> Iterator[str]:
    """The shards that the block makes at `path` become a database if it succeeds, and are deleted if not.

    Each node first gets the manifest under a name of this attempt's own, which the block is given. That file
    is a claim: whatever appears beside it was made by this attempt, perhaps by the first run of a repeated
    call. Nodes without a shard take part too, so that any one of them prevents a second creation.
    """
    _require_vacant(path, folders)
    claim, nodes = os.path.join(path, f"{MANIFEST}.{uuid.uuid4().hex}"), list(folders)
    try:
        for some in (nodes[:1], nodes[1:]):  # of two creators, one fails at the first node
            _on_nodes(_claim, dict.fromkeys(some, (claim, manifest)))
        yield claim
    except BaseException:
        with suppress(Error):
            _on_nodes(_abandon, dict.fromkeys(nodes, (claim,)))
        raise
    try:  # Others may open it and commit from here on, so nothing is deleted any more.
        _on_nodes(_publish, dict.fromkeys(nodes, (claim,)))
    except Error as error:
        raise type(error)(
            f"{error} All shards are complete: on each node that still has {claim}, rename it to {MANIFEST}."
        ) from error


def create_shards(path: str, kind: Kind, shards: int, nodes: list[str]) -> dict[int, str]:
    """Spread empty shards over the nodes, while `building`. Returns the node of each."""
    shares = {node: range(first, shards, len(nodes)) for first, node in enumerate(nodes)}
    _on_nodes(_create, {node: (path, share, kind) for node, share in shares.items()})
    return {shard: node for node, share in shares.items() for shard in share}


def _on_nodes(function: Callable[..., None], arguments: Mapping[str, tuple[Any, ...]]) -> None:
    """It waits for all nodes even if one fails, so that no task is still under way afterwards."""
    errors = []
    for result in [session.submit(function, *each, node=node) for node, each in arguments.items()]:
        try:
            result()
        except Error as error:
            errors.append(error)
    if errors:
        raise errors[0]


# The rest runs on the nodes. Ray may repeat a task, and several nodes may share one folder.


def _look(path: str) -> Folder:
    with files.explaining(path):
        if not os.path.isdir(path):
            return Folder(None, [os.path.basename(path)] if os.path.lexists(path) else [])
        entries = os.listdir(path)
        if MANIFEST not in entries:
            return Folder(None, entries)
        with open(os.path.join(path, MANIFEST), "rb") as file:
            status, text = os.fstat(file.fileno()), file.read(4096)
    return Folder(_parsed(text, path), entries, (status.st_ino, status.st_ctime_ns))


def _parsed(text: bytes, path: str) -> Manifest:
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    match fields:
        case {"format": int(version)} if version != FORMAT:
            raise DamagedError(
                f"{path} has format version {version}, but this fpdb reads {FORMAT}. Upgrade fpdb."
            )
        case {"format": int(), "id": str(identity), "shards": int(count)} if 0 < count <= MAX_SHARDS:
            return Manifest(identity, count, kind if isinstance(kind := fields.get("kind"), str) else None)
    raise DamagedError(f"{path}/{MANIFEST} is damaged. Copy it from another node or from a backup.")


def _claim(claim: str, manifest: Manifest) -> None:
    path, name = os.path.split(claim)
    with files.explaining(path):
        os.makedirs(path, exist_ok=True)
        with system.folder_to_lock(path, LOCK) as folder:
            folder.lock(wait=True)
            if set(os.listdir(path)) - {name, LOCK}:
                raise ExistsError(f"Another process is creating {path}. Open it when that has finished.")
            Path(claim).write_text(json.dumps({"format": FORMAT} | manifest._asdict()) + "\n")
            system.sync(claim)


def _create(path: str, shards: Iterable[int], kind: Kind) -> None:
    for shard in shards:
        Store.create(shard_path(path, shard), kind)


def _publish(claim: str) -> None:
    path = os.path.dirname(claim)
    with files.explaining(path):
        _remove(path, "shard-*.partial")  # which a backup leaves if its actor dies
        with suppress(FileNotFoundError):
            system.replace(claim, os.path.join(path, MANIFEST))
        for name in (os.path.join(path, MANIFEST), path, os.path.dirname(path)):
            system.sync(name)


def _abandon(claim: str) -> None:
    if os.path.exists(claim):
        _remove(os.path.dirname(claim), "shard-*")
        with suppress(OSError):
            os.unlink(claim)


def _remove(path: str, pattern: str) -> None:
    for folder in Path(path).glob(pattern):
        shutil.rmtree(folder, ignore_errors=True)
