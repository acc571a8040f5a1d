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
from multiprocessing.connection import wait
from typing import Any, NoReturn

from fpdb.system import children
from fpdb.system.children import Pipe

# A pool of BLAS threads in each worker would only spin.
_ONE_THREAD = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_START = "import sys; sys.path[:] = sys.argv[2:]; import fpdb.ingest.processes as p; p.main(int(sys.argv[1]))"


class CannotStartError(Exception):
    """No worker can be had, or it cannot load the function."""


class Process:
    """Calls `function` with each argument that it is sent."""

    def __init__(self, function: Callable[[Any], Any], siblings: Iterable[Process]) -> None:
        self.pipe, far_end = children.pipe()
        self._ready = False
        self._child: Any = None
        try:
            with far_end:
                if children.can_fork():
                    self._child = children.Fork()
                    if not self._child.pid:
                        _serve(lambda: function, far_end, [self.pipe, *(each.pipe for each in siblings)])
                else:
                    self._spawn(function, far_end)
        except (OSError, pickle.PicklingError, AttributeError, TypeError) as error:
            self.pipe.close()
            raise CannotStartError from error

    def _spawn(self, function: Callable[[Any], Any], far_end: Pipe) -> None:
        import subprocess

        # In a frozen program or an application server, sys.executable is not Python.
        if getattr(sys, "frozen", False) or not os.path.basename(sys.executable).lower().startswith("python"):
            raise FileNotFoundError(sys.executable)
        pickled = pickle.dumps(function)
        self._child = subprocess.Popen(
            [sys.executable, "-c", _START, str(far_end.fileno()), *map(str, sys.path)],
            stdin=subprocess.DEVNULL,
            env=dict.fromkeys(_ONE_THREAD, "1") | dict(os.environ),
            **children.popen_options(far_end),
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
        with contextlib.suppress(ChildProcessError, ProcessLookupError):  # the program reaps all children
            self._child.kill()
            status = self._child.wait()
        return children.ending(status)


def with_replies(processes: Iterable[Process]) -> list[Process]:
    """Wait until any of them has replied or died."""
    by_pipe: dict[Any, Process] = {process.pipe: process for process in processes}
    return [by_pipe[pipe] for pipe in wait(list(by_pipe))]


def main(descriptor: int) -> NoReturn:
    pipe = children.inherited(descriptor)
    _serve(lambda: pickle.loads(pipe.recv()), pipe, [])


def _serve(load: Callable[[], Callable[[Any], Any]], pipe: Pipe, inherited: list[Pipe]) -> NoReturn:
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
        function = load()
        pipe.send(None)
        while True:
            argument, start = pipe.recv(), time.monotonic()
            pipe.send((function(argument), time.monotonic() - start))
    finally:
        os._exit(1)
