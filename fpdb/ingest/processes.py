"""A worker process that any program may start: forked where that is safe, and otherwise a new interpreter."""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Iterable
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn

# A pool of BLAS threads in each worker would only spin.
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_START = "import sys; sys.path[:] = sys.argv[2:]; import fpdb.ingest.processes as p; p.main(int(sys.argv[1]))"


class CannotStartError(Exception):
    """No worker can be had, or it cannot load the function."""


def can_fork() -> bool:
    """A fork starts with our imports done, but inherits the locks that other threads and greenlets hold."""
    if sys.platform != "linux" or sys.modules.keys() & {"ray", "gevent", "eventlet"}:
        return False
    try:
        return len(os.listdir("/proc/self/task")) == 1  # also counts the threads of C libraries
    except OSError:
        return False


class Process:
    """Calls `function` with each argument that it is sent."""

    def __init__(self, function: Callable[[Any], Any], siblings: Iterable[Process]) -> None:
        if os.name != "posix":
            raise CannotStartError
        self.pipe, far_end = Pipe()
        os.set_blocking(self.pipe.fileno(), True)  # gevent makes sockets that do not block
        self._ready = False
        self._spawned: Any = None
        try:
            with far_end:
                if not can_fork():
                    self._spawn(function, far_end)
                elif pid := os.fork():
                    self._pid = pid
                else:
                    _serve(lambda: function, far_end, [self.pipe, *(each.pipe for each in siblings)])
        except (OSError, pickle.PicklingError, AttributeError, TypeError) as error:
            self.pipe.close()
            raise CannotStartError from error

    def _spawn(self, function: Callable[[Any], Any], far_end: Connection) -> None:
        import subprocess

        # In a frozen program or an application server, sys.executable is not Python.
        if getattr(sys, "frozen", False) or not os.path.basename(sys.executable).lower().startswith("python"):
            raise FileNotFoundError(sys.executable)
        pickled = pickle.dumps(function)
        self._spawned = subprocess.Popen(
            [sys.executable, "-c", _START, str(far_end.fileno()), *map(str, sys.path)],
            stdin=subprocess.DEVNULL,
            env=dict.fromkeys(_ONE_THREAD, "1") | dict(os.environ),
            pass_fds=[far_end.fileno()],
            start_new_session=True,  # so that Ctrl-C reaches only the parent
        )
        far_end.close()
        self.send(pickled)

    def send(self, argument: Any) -> None:
        with contextlib.suppress(OSError):  # if it has died, reading from it will tell
            self.pipe.send(argument)

    def receive(self) -> tuple[Any, float] | None:
        """A result and the seconds that it took, or None when the worker reports that it has started."""
        try:
            reply: tuple[Any, float] | None = self.pipe.recv()
        except (EOFError, OSError) as error:
            if self._ready:
                raise
            raise CannotStartError from error
        self._ready = True
        return reply

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self.pipe.close()
        status = 0
        if self._spawned:
            self._spawned.kill()
            status = self._spawned.wait()
        else:
            with contextlib.suppress(ChildProcessError, ProcessLookupError):  # the program reaps all children
                os.kill(self._pid, signal.SIGKILL)
                status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        return str(signal.strsignal(-status)) if status < 0 else f"exit status {status}"


def with_replies(processes: Iterable[Process]) -> list[Process]:
    """Wait until any of them has replied or died."""
    by_pipe: dict[Any, Process] = {process.pipe: process for process in processes}
    return [by_pipe[pipe] for pipe in wait(list(by_pipe))]


def main(descriptor: int) -> NoReturn:
    pipe = Connection(descriptor)
    _serve(lambda: pickle.loads(pipe.recv()), pipe, [])


def _serve(
    load: Callable[[], Callable[[Any], Any]], pipe: Connection, inherited: list[Connection]
) -> NoReturn:
    """It never returns, so a fork runs none of the program's own clean-up."""
    try:
        gc.freeze()  # the program's garbage may have finalizers
        signal.set_wakeup_fd(-1)
        for number in signal.valid_signals():
            if callable(signal.getsignal(number)):
                signal.signal(number, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
        for other in inherited:
            other.close()  # or we would never learn that the parent has died
        os.set_blocking(pipe.fileno(), True)
        function = load()
        pipe.send(None)
        while True:
            argument, start = pipe.recv(), time.monotonic()
            pipe.send((function(argument), time.monotonic() - start))
    finally:
        os._exit(1)
