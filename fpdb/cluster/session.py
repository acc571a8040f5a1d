"""This process's connection to Ray, and calls through it."""

import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar
from unittest.mock import patch

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from fpdb.cluster.errors import UnreachableError
from fpdb.errors import Error, InvalidTypeError, StateError

T = TypeVar("T")

LOCAL = "local"
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_STARTS = 4

_lock = threading.Lock()
_address: str | None = None  # None unless it was fpdb that connected
_users = 0


@contextmanager
def confined() -> Iterator[list[Any]]:
    """Ray started in this block listens on loopback and contacts no other address. Gives its heads.

    It has no public settings for that. It takes "127.0.0.1" to mean the address that routes to 8.8.8.8,
    which the first switch prevents only in its child processes. And with the dashboard and usage reporting
    both off, it still starts the dashboard's process, which asks the metadata services of three clouds.
    """
    from ray._private import node, services

    heads: list[Any] = []

    def no_dashboard(head: Any, **_: object) -> None:
        head._webui_url = None
        heads.append(head)

    switches = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}
    with (
        patch.dict(os.environ, switches),
        patch.object(services, "node_ip_address_from_perspective", lambda _=None: _LOOPBACK[0]),
        patch.object(node.Node, "start_api_server", no_dashboard),
    ):
        yield heads


def join(address: str | None) -> None:
    """Use the Ray at `address` until `leave`. None is the one in use, or else a new local one."""
    global _address, _users
    if address is not None and not (isinstance(address, str) and address):
        raise InvalidTypeError(f"address must be that of a Ray cluster, as 'host:port', not {address!r}.")
    with _lock:
        if not ray.is_initialized():
            _address, _users = None, 0
        elif address not in (None, "auto", _address or ray.get_runtime_context().gcs_address):
            if _users or _address is None:
                raise StateError(
                    f"This process uses the Ray at {ray.get_runtime_context().gcs_address}, so it cannot "
                    f"also use {address!r}. Close what is open there, or leave the address out."
                )
            ray.shutdown()
        if not ray.is_initialized():
            _connect(address or LOCAL)
            _address = address or LOCAL
        _users += 1


def _connect(address: str) -> None:
    try:
        if address == LOCAL:
            _start_local()
        else:
            _join_cluster(address)
    except Exception as error:  # Ray raises this very class, among others
        ray.shutdown()
        cause = str(error).strip().rstrip(".")
        if address == LOCAL:
            raise UnreachableError(f"Cannot start Ray: {cause}. The machine may be too busy.") from error
        raise UnreachableError(
            f"Cannot use the Ray cluster {address!r}: {cause}. "
            "Check the address, and that `ray start` has made this machine one of its nodes."
        ) from error


def _init(address: str) -> None:
    ray.init(address, include_dashboard=False, log_to_driver=False, logging_level=logging.ERROR)


def _join_cluster(address: str) -> None:
    """One attempt takes 40 seconds if nothing answers, and Ray would make twenty."""
    with (
        confined() if address.rpartition(":")[0] in _LOOPBACK else nullcontext(),
        patch.dict(os.environ, {"RAY_gcs_server_port_wait_time_s": "1", **os.environ}),
    ):
        _init(address)


def _start_local() -> None:
    """A node gives its helpers 15 seconds to start, which a busy machine can miss. So it gets more tries."""
    # Ray would run the shards at so low a priority that other work starves them.
    with confined() as heads, patch.dict(os.environ, {"RAY_worker_niceness": "0", **os.environ}):
        for tries_left in reversed(range(_STARTS)):
            try:
                _init(LOCAL)
                return
            except Exception:
                ray.shutdown()
                while heads:
                    heads.pop().kill_all_processes(check_alive=False)
                if not tries_left:
                    raise


def leave() -> None:
    """A local Ray stays, since it is slow to start. Any other is left: Ray ends clients that outlive it."""
    global _users
    with _lock:
        _users = max(_users - 1, 0)
        if not _users and _address not in (None, LOCAL):
            ray.shutdown()


@contextmanager
def joined(address: str | None) -> Iterator[None]:
    join(address)
    try:
        yield
    finally:
        leave()


def nodes() -> dict[str, str]:
    """The address of each running node, by its id."""
    known = ray.nodes()  # type: ignore[no-untyped-call]
    running = sorted((node["NodeManagerAddress"], node["NodeID"]) for node in known if node["Alive"])
    return {node: address for address, node in running}


def cores() -> int:
    return max(int(ray.cluster_resources().get("CPU", 1)), 1)


def on_node(node: str) -> dict[str, Any]:
    """The options that tie a task or an actor to a node, where it need not wait for a free core."""
    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)}


def _recording_warnings(function: Callable[..., T], *arguments: Any) -> tuple[T, list[Warning | str]]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments), [each.message for each in caught if each.category is not ResourceWarning]


_task: Any = ray.remote(_recording_warnings)


def submit(function: Callable[..., T], *arguments: Any, node: str | None = None) -> Callable[[], T]:
    """Start a task. What is returned waits for it, and raises and warns as the function did."""
    reference = send(_task.options(**on_node(node)) if node else _task, function, *arguments)

    def result() -> T:
        value: T
        value, caught = fetch(reference)
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        return value

    return result


def send(target: Any, *arguments: Any) -> Any:
    """Start a remote call."""
    try:
        return target.remote(*arguments)
    except TypeError as error:
        raise InvalidTypeError(
            f"An argument cannot be sent to the nodes: {error.__cause__ or error}. Pass plain values."
        ) from None


def fetch(reference: Any) -> Any:
    """The outcome of a remote call. If Ray itself failed, that is an UnreachableError."""
    try:
        return ray.get(reference)
    except RayTaskError as error:
        if isinstance(error.cause, Error):
            raise error.cause from None
        if isinstance(error.cause, ImportError | RayError) or "No module named" in str(error):
            raise Error(
                f"A node cannot run fpdb: {_last_line(error)}. Install the same version on every node."
            ) from error
        raise error.cause from error
    except RayError as error:
        raise UnreachableError(f"Ray failed: {_last_line(error)}.") from error


def _last_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[-1].rstrip(".")
