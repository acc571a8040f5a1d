"""A client's actors, one a shard. Ray restarts each on its node, and one whose node is gone is replaced."""

import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import ray

from fpdb import kinds
from fpdb.cluster import folders, session
from fpdb.cluster.connection import Connection
from fpdb.cluster.errors import MissingShardError, PartialAnswerWarning, UnreachableError
from fpdb.cluster.folders import Manifest
from fpdb.cluster.shard import Shard
from fpdb.errors import DamagedError, Error
from fpdb.kinds.base import Kind

T = TypeVar("T")

THREADS = 64
"""The most calls that an actor runs at once, and that one operation has under way."""

_SEARCH_INTERVAL = 5.0  # seconds for which those who can do without a missing shard do not look for it again
_NOT_FOUND = "it is on no running node"

_Actor: Any = ray.remote(max_restarts=-1, max_task_retries=3)(Shard)


def _custom_kind(path: str, manifest: Manifest) -> type[Kind] | None:
    """The class that the shards need from the client, since they do not run its program."""
    if manifest.kind is not None and manifest.kind not in kinds.labels():
        raise DamagedError(
            f"{path} holds {manifest.kind!r}, which this program does not know. If that is a custom kind, "
            "define its class before opening the database. Upgrade fpdb if it is not."
        )
    return kinds.defined_by_users.get(manifest.kind or "")


class Actors:
    def __init__(
        self, connection: Connection, path: str, manifest: Manifest, places: Mapping[int, str], readonly: bool
    ) -> None:
        self.connection, self.path, self.manifest, self.readonly = connection, path, manifest, readonly
        self.shards = range(manifest.shards)
        self.places: dict[int, str] = {}
        self.kinds: dict[int, Kind] = {}
        """The settings that shards have had, by their digest."""
        self._custom_kind = _custom_kind(path, manifest)
        self._handles: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._searched = time.monotonic()
        self._start(places)

    def _start(self, places: Mapping[int, str]) -> None:
        for shard, node in places.items():
            actor = _Actor.options(max_concurrency=THREADS, **session.on_node(node))
            self._handles[shard] = session.send(
                actor.remote, folders.shard_path(self.path, shard), shard, self.readonly, self._custom_kind
            )
            self.places[shard] = node

    def close(self) -> None:
        """When this returns, the actors that answer have let go of their files."""
        handles, self._handles = list(self._handles.values()), {}
        if self.connection.is_live:
            with suppress(Error), session.calling():
                closing = [handle.run.remote(Shard.close) for handle in handles]
                ray.wait(closing, num_returns=len(closing), timeout=30)
                for handle in handles:
                    ray.kill(handle)

    def tell(self, operation: Callable[..., None], *arguments: Any) -> None:
        """Call every shard, and wait for none."""
        if self.connection.is_live:
            with suppress(Error), session.calling():
                for handle in list(self._handles.values()):
                    handle.run.remote(operation, *arguments)

    def ask(
        self,
        operation: Callable[..., T],
        arguments: Mapping[int, tuple[Any, ...]],
        partial: bool = False,
        patient: bool = False,
    ) -> dict[int, T]:
        """Call a method of some shards, each with its own arguments.

        With `partial`, any one answer will do. With that or `patient`, missing shards are sought only seldom.
        """
        answers, lost = self._try_asking(operation, arguments, partial or patient)
        if lost and not (partial and answers):
            raise self.missing(lost)
        if lost:
            warnings.warn(f"{self._named(lost)} The answer leaves those items out.", PartialAnswerWarning, 2)
        return answers

    def _try_asking(
        self, operation: Callable[..., T], arguments: Mapping[int, tuple[Any, ...]], patient: bool
    ) -> tuple[dict[int, T], dict[int, str]]:
        """The answers, and for the other shards why there is none."""
        self.connection.require(self.path)
        handles = dict(self._handles)
        answers, lost = self._attempt(operation, arguments, handles)
        if lost and not (patient and time.monotonic() < self._searched + _SEARCH_INTERVAL):
            self._replace({shard: handles.get(shard) for shard in lost})
            more, lost = self._attempt(
                operation, {shard: arguments[shard] for shard in lost}, dict(self._handles)
            )
            answers |= more
        return dict(sorted(answers.items())), lost

    def _attempt(
        self,
        operation: Callable[..., T],
        arguments: Mapping[int, tuple[Any, ...]],
        handles: Mapping[int, Any],
    ) -> tuple[dict[int, T], dict[int, str]]:
        """It waits for all calls even if one fails, so that no write is still under way afterwards."""
        lost = {shard: _NOT_FOUND for shard in arguments if shard not in handles}
        calls, answers, errors = {}, {}, []

        @contextmanager
        def noting_failure(shard: int) -> Iterator[None]:
            try:
                yield
            except (MissingShardError, UnreachableError) as error:
                lost[shard] = str(error).rstrip(".")
            except Exception as error:
                errors.append(error)

        for shard in arguments:
            if shard in handles and not errors:
                with noting_failure(shard):
                    calls[shard] = session.send(handles[shard].run.remote, operation, *arguments[shard])
        for shard, call in calls.items():
            with noting_failure(shard):
                answers[shard] = session.fetch(call)
        if errors:
            raise errors[0]
        return answers, lost

    def _replace(self, failed: Mapping[int, Any]) -> None:
        with self._lock:
            # Another thread may have replaced some meanwhile.
            shards = [shard for shard, handle in failed.items() if self._handles.get(shard) is handle]
            if not shards:
                return
            places = folders.places(self.path, self.manifest, folders.survey(self.path))
            for shard in shards:
                if (handle := self._handles.pop(shard, None)) is not None:
                    with session.calling():
                        ray.kill(handle)  # if it still lives, it must not commit after its successor
            self._start({shard: places[shard] for shard in shards if shard in places})
            self._searched = time.monotonic()

    def require(self, shards: Iterable[int]) -> None:
        """Fail now if some of these shards were not found, and still are not."""
        self.connection.require(self.path)
        if absent := [shard for shard in shards if shard not in self._handles]:
            self._replace(dict.fromkeys(absent))
            if lost := {shard: _NOT_FOUND for shard in absent if shard not in self._handles}:
                raise self.missing(lost)

    def missing(self, lost: Mapping[int, str]) -> MissingShardError:
        error = MissingShardError(
            f"{self._named(lost)} Start its node, or restore it from a backup. "
            "To read the other shards meanwhile, ask for partial answers."
        )
        error.shards = tuple(sorted(lost))
        return error

    def _named(self, lost: Mapping[int, str]) -> str:
        first, *others = sorted(lost)
        text = f"Shard {first} ({folders.shard_path(self.path, first)}) is missing: {lost[first]}."
        if others:
            text += f" So {'are shards' if others[1:] else 'is shard'} {', '.join(map(str, others))}."
        return text
