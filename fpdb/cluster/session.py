"""Calls through Ray. Each is made inside `calling`, so it starts no Ray and raises fpdb's errors.

Ray runs a call again if its worker dies or its reply is lost, even if the first run had finished. So whatever
is sent from here must have the same effect, and give a true result, when it runs twice.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import ray
from ray.exceptions import ObjectStoreFullError, OutOfDiskError, OutOfMemoryError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from fpdb.cluster.confinement import without_auto_init
from fpdb.cluster.connection import joined as joined
from fpdb.cluster.errors import UnreachableError
from fpdb.errors import Error, InvalidTypeError, StateError, StorageError

T = TypeVar("T")

_SHUT_DOWN = "Ray was shut down while a sharded database was open. Open it again."
_FAILED_IMPORT = ("No module named", "Can't get attribute")  # of unpickling, Ray keeps only the text


@contextmanager
def calling() -> Iterator[None]:
    if not ray.is_initialized():
        raise StateError(_SHUT_DOWN)
    try:
        with without_auto_init():
            yield
    except Exception as error:
        if not ray.is_initialized():
            raise StateError(_SHUT_DOWN) from error
        if not isinstance(error, RayError):
            raise
        ours = _translated(error)
        raise ours from None if isinstance(error, RayTaskError) and isinstance(error.cause, Error) else error


def _translated(error: RayError) -> BaseException:
    cause = error.cause if isinstance(error, RayTaskError) else error
    if isinstance(cause, Error):
        return cause
    if isinstance(cause, ObjectStoreFullError | OutOfDiskError):
        return StorageError(
            "Ray's object store is full, and the disk to which it spills has no room. Free some space in "
            "Ray's temporary folder, or start Ray with a larger --object-store-memory."
        )
    if isinstance(cause, OutOfMemoryError):
        return UnreachableError("Ray ended the call, because its node is running out of memory.")
    if isinstance(cause, ImportError) or any(sign in f"{error} {cause}" for sign in _FAILED_IMPORT):
        return Error(
            f"A node cannot import what it needs: {_last_line(error)}. Install the same fpdb on every node, "
            "and the module of any custom kind."
        )
    return UnreachableError(f"Ray failed: {_last_line(cause)}.") if isinstance(cause, RayError) else cause


def _last_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[-1].rstrip(".")


def send(start: Callable[..., Any], *arguments: Any) -> Any:
    """Call something's `remote`, or `ray.put`, and return the reference that it gives."""
    try:
        with calling():
            return start(*arguments)
    except TypeError as error:
        raise InvalidTypeError(
            f"An argument cannot be sent to the nodes: {error.__cause__ or error}. Pass plain values, "
            "and keep locks and open files out of the class of a custom kind."
        ) from None


def put(value: Any) -> Any:
    """Store a value once, to pass it to several calls."""
    return send(ray.put, value)


def fetch(reference: Any) -> Any:
    """The outcome of a remote call. If Ray itself failed, that is an UnreachableError."""
    with calling():
        return ray.get(reference)


def nodes() -> dict[str, str]:
    """The address of each running node, by its id."""
    with calling():
        known = ray.nodes()  # type: ignore[no-untyped-call]
    running = sorted((node["NodeManagerAddress"], node["NodeID"]) for node in known if node["Alive"])
    return {node: address for address, node in running}


def cores() -> int:
    with calling():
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
    reference = send((_task.options(**on_node(node)) if node else _task).remote, function, *arguments)

    def result() -> T:
        value: T
        value, caught = fetch(reference)
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        return value

    return result
