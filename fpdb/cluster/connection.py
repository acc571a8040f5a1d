"""This process's connection to Ray, which fpdb's databases share with one another and with the application.

The application may call `ray.init` and `ray.shutdown` at any time. So each connection has an identity, and a
database uses, and perhaps ends, only the connection on which it was opened.
"""

import logging
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import ray
from ray.runtime_context import get_runtime_context  # unlike ray.get_runtime_context, it starts no Ray

from fpdb.cluster.confinement import confined, environment, without_crash_handler
from fpdb.cluster.errors import UnreachableError
from fpdb.errors import InvalidTypeError, MissingExtraError, StateError

LOCAL = "local"
_LOOPBACK = ("127.0.0.1", "localhost", "[::1]")
_STARTS = 4  # A node gives its helpers 15 seconds to start, which a busy machine can miss.


def _identity() -> tuple[str, str] | None:
    """Different after each `ray.init`, and None while Ray is shut down."""
    try:
        return get_runtime_context().get_node_id(), get_runtime_context().get_job_id()
    except (RuntimeError, AttributeError):  # the second while another thread is shutting Ray down
        return None


@dataclass
class Connection:
    address: str | None
    """What fpdb connected to, or None if it was the application that connected."""
    users: int = 0
    identity: tuple[str, str] | None = field(default_factory=_identity)
    process: int = field(default_factory=os.getpid)

    @property
    def is_live(self) -> bool:
        return self.process == os.getpid() and self.identity is not None and self.identity == _identity()

    def require(self, path: str) -> None:
        _refuse_fork(self)
        if not self.is_live:
            raise StateError(f"Ray was shut down while {path} was open. Open it again.")

    def serves(self, address: str | None) -> bool:
        if address == "auto":  # a cluster that is running, which fpdb's local Ray must not stand in for
            return self.address != LOCAL
        return address in (None, self.address, get_runtime_context().gcs_address)


_lock = threading.RLock()  # reentrant, since the garbage collector may close a database at any moment
_latest: Connection | None = None
_connecting: Future[None] | None = None


@contextmanager
def joined(address: str | None) -> Iterator[Connection]:
    """Use the Ray at `address` in this block. None is the one in use, or else a new local one.

    When the last such block ends, a local Ray stays, since it is slow to start. A cluster that fpdb connected
    to is left, since Ray ends the clients that outlive their cluster.
    """
    if address is not None and not (isinstance(address, str) and address):
        raise InvalidTypeError(f"address must be that of a Ray cluster, as 'host:port', not {address!r}.")
    _refuse_fork(_latest if ray.is_initialized() else None)
    with _lock:
        connection = _connection_to(address)
        connection.users += 1
    try:
        yield connection
    finally:
        if connection.is_live:
            with _lock:
                connection.users -= 1
                if not connection.users and connection.address not in (None, LOCAL) and connection.is_live:
                    ray.shutdown()


def _refuse_fork(connection: Connection | None) -> None:
    if connection and connection.process != os.getpid():
        raise StateError("A sharded database cannot be used in a forked child. Spawn one, and open it there.")


def _connection_to(address: str | None) -> Connection:
    global _latest, _connecting
    if _connecting:
        wait([_connecting])  # for an attempt that went on after Ctrl-C
    if ray.is_initialized():
        if not (_latest and _latest.is_live):
            _latest = Connection(None)
        if _latest.serves(address):
            return _latest
        if _latest.users or _latest.address is None:
            raise StateError(
                f"This process uses the Ray at {get_runtime_context().gcs_address}, so it cannot "
                f"also use {address!r}. Close what is open there, or leave the address out."
            )
        ray.shutdown()
    _connecting = Future()
    threading.Thread(target=_host, args=(address or LOCAL, _connecting), name="fpdb-ray", daemon=True).start()
    _connecting.result()
    assert _latest
    return _latest


def _host(address: str, attempt: Future[None]) -> None:
    """Connect on a thread of fpdb's own, which lasts as long as a local Ray does.

    Linux kills Ray's processes when the thread that started them ends. And on the main thread, `ray.init`
    would replace the application's handler of SIGTERM.
    """
    global _latest
    try:
        _connect(address)
        _latest = connection = Connection(address)
    except BaseException as error:
        attempt.set_exception(error)
        return
    attempt.set_result(None)
    while address == LOCAL and _latest is connection:
        threading.Event().wait(60)


def _connect(address: str) -> None:
    try:
        with without_crash_handler():
            if address == LOCAL:
                _start_local()
            else:
                _join_cluster(address)
    except MissingExtraError:
        raise
    except Exception as error:  # Ray raises this very class, among others
        ray.shutdown()
        cause = str(error).strip().rstrip(".")
        if address == LOCAL:
            raise UnreachableError(f"Cannot start Ray: {cause}. The machine may be too busy.") from error
        raise UnreachableError(
            f"Cannot use the Ray cluster {address!r}: {cause}. "
            "Check the address, and that `ray start` has made this machine one of its nodes."
        ) from error


def _init(address: str, **defaults: str) -> None:
    with environment({name: value for name, value in defaults.items() if name not in os.environ}):
        ray.init(address, include_dashboard=False, log_to_driver=False, logging_level=logging.ERROR)


def _join_cluster(address: str) -> None:
    """One attempt takes 40 seconds if nothing answers, and Ray would make twenty."""
    with confined() if address.rpartition(":")[0] in _LOOPBACK else nullcontext():
        _init(address, RAY_gcs_server_port_wait_time_s="1")


def _start_local() -> None:
    with confined() as heads:
        for tries_left in reversed(range(_STARTS)):
            try:
                # Ray would run the shards at so low a priority that other work starves them.
                _init(LOCAL, RAY_worker_niceness="0")
                return
            except Exception:
                ray.shutdown()
                while heads:
                    heads.pop().kill_all_processes(check_alive=False)
                if not tries_left:
                    raise
