"""Where the shards are. The database's path names a folder on every node:

shards.json   {"format": 1, "id": "...", "shards": N}, on each node that was running when it was created
shard-3/      an ordinary database, on one node

Nothing records which node has which shard, since nodes change their addresses and disks their nodes.
The nodes are asked instead.
"""

import json
import os
import re
import uuid
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fpdb.cluster import session
from fpdb.cluster.errors import UnreachableError
from fpdb.errors import DamagedError, ExistsError, MissingFileError
from fpdb.kinds.base import Kind
from fpdb.store import Rows, Store, files
from fpdb.store.rows import Numbers

MANIFEST = "shards.json"
FORMAT = 1
MAX_SHARDS = 1 << 16


class Manifest(NamedTuple):
    id: str
    shards: int

    @classmethod
    def new(cls, shards: int) -> "Manifest":
        return cls(uuid.uuid4().hex, shards)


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


def require_vacant(path: str, folders: Mapping[str, Folder]) -> None:
    if any(folder.manifest for folder in folders.values()):
        raise ExistsError(f"There is a sharded database at {path} already. Open it, or choose a new path.")
    for node, folder in folders.items():
        if folder.entries:
            raise ExistsError(
                f"{path} on {session.nodes().get(node, node)} is neither empty nor a complete sharded "
                "database. Choose a new path or an empty folder."
            )


def create_shards(path: str, kind: Kind, shards: int, nodes: list[str]) -> dict[int, str]:
    """Deal empty shards out to the nodes. They are no database until `publish`."""
    session.submit(_create, path, [0], kind, node=nodes[0])()  # of two creators, one fails here
    dealt = {shard: nodes[shard % len(nodes)] for shard in range(shards)}
    shares = {node: [shard for shard in range(1, shards) if dealt[shard] == node] for node in nodes}
    for result in [session.submit(_create, path, share, kind, node=node) for node, share in shares.items()]:
        result()
    return dealt


def publish(path: str, manifest: Manifest, nodes: Iterable[str]) -> None:
    """Nodes without a shard get the manifest too, so that any one of them prevents a second creation."""
    for result in [session.submit(_write_manifest, path, manifest, node=node) for node in nodes]:
        result()


# The rest runs on the nodes.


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
            return Manifest(identity, count)
    raise DamagedError(f"{path}/{MANIFEST} is damaged. Copy it from another node or from a backup.")


def _create(path: str, shards: list[int], kind: Kind) -> None:
    for shard in shards:
        if not Store.create(shard_path(path, shard), kind):
            raise ExistsError(f"Another process is creating {path}. Open it when that has finished.")


def _write_manifest(path: str, manifest: Manifest) -> None:
    with files.explaining(path):
        os.makedirs(path, exist_ok=True)
        draft = os.path.join(path, f"{MANIFEST}.{uuid.uuid4().hex}")
        with open(draft, "x") as file:
            print(json.dumps({"format": FORMAT} | manifest._asdict()), file=file)
        files.sync(draft)
        os.replace(draft, os.path.join(path, MANIFEST))
        files.sync(path)
        files.sync(os.path.dirname(path))
