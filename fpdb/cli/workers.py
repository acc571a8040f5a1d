"""Work on files in other processes, so that a decoder that crashes takes only its own file with it.

The standard pools will not do: when a worker dies, one of them hangs and the other fails every task.
"""

from __future__ import annotations

import contextlib
import signal
import sys
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fpdb.cli.console import describe, warn
from fpdb.cli.files import STDIN

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

Work = Callable[[str], Any]

QUEUED = 2  # files handed to a worker at a time, so that it never waits for its next
MAX_AHEAD = 512  # outcomes kept while an earlier file is still being worked on


class Outcome(NamedTuple):
    path: str
    value: Any = None
    error: str | None = None
    warnings: tuple[str, ...] = ()


def outcomes(work: Work, paths: Sequence[str], jobs: int) -> Generator[Outcome, None, None]:
    """What `work` gives for each path, in order. One path is worked on in this process."""
    found = _in_workers(work, paths, jobs) if len(paths) > 1 else (_attempt(work, path) for path in paths)
    with contextlib.closing(found):
        for outcome in found:
            for message in outcome.warnings:
                warn(message)
            yield outcome


def _attempt(work: Work, path: str) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            value = work(path)
        except Exception as error:
            return Outcome(path, error=describe(error, "" if path == STDIN else path))
    return Outcome(path, value, warnings=tuple(str(warning.message) for warning in caught))


def _in_workers(work: Work, paths: Sequence[str], jobs: int) -> Generator[Outcome, None, None]:
    from multiprocessing.connection import wait

    waiting = deque(index for index, path in enumerate(paths) if path != STDIN)
    done: dict[int, Outcome] = {}
    workers: dict[Any, _Worker] = {}
    try:
        for turn, path in enumerate(paths):
            if path == STDIN:
                done[turn] = _attempt(work, path)
            while turn not in done:
                while waiting and waiting[0] < turn + MAX_AHEAD:
                    worker = min(workers.values(), key=lambda worker: len(worker.tasks), default=None)
                    if worker is None or (worker.tasks and len(workers) < jobs):
                        worker = _Worker(work, list(workers))
                        workers[worker.pipe] = worker
                    if len(worker.tasks) >= (QUEUED if len(waiting) > jobs else 1):
                        break
                    worker.give(waiting[0], paths[waiting.popleft()])
                for pipe in wait(list(workers)):
                    worker = workers[pipe]
                    try:
                        outcome = worker.pipe.recv()
                        done[worker.tasks.popleft()] = outcome
                    except (EOFError, OSError):
                        cause = workers.pop(pipe).stop()
                        if worker.tasks:
                            index = worker.tasks.popleft()
                            message = f"{paths[index]}: the process that read it died ({cause})."
                            done[index] = Outcome(paths[index], error=message)
                        waiting = deque(sorted([*worker.tasks, *waiting]))
            yield done.pop(turn)
    finally:
        for worker in workers.values():
            worker.stop()


class _Worker:
    def __init__(self, work: Work, other_pipes: list[Connection]) -> None:
        import multiprocessing

        self.tasks: deque[int] = deque()
        self.pipe, far_end = multiprocessing.Pipe()
        # A fork starts with our imports done. Ray does not survive it, nor do the libraries of macOS.
        forks = sys.platform == "linux" and "ray" not in sys.modules
        context = multiprocessing.get_context("fork") if forks else multiprocessing.get_context("spawn")
        inherited = [self.pipe, *other_pipes] if forks else []
        self._process = context.Process(target=_serve, args=(work, far_end, inherited), daemon=True)
        self._process.start()
        far_end.close()

    def give(self, index: int, path: str) -> None:
        self.tasks.append(index)
        with contextlib.suppress(OSError):  # if it has died, reading from it will tell
            self.pipe.send(path)

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self.pipe.close()
        self._process.kill()
        self._process.join()
        status = self._process.exitcode or 0
        return str(signal.strsignal(-status)) if status < 0 else f"exit status {status}"


def _serve(work: Work, pipe: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    for other in inherited:
        other.close()  # or we would never learn that the parent has died
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(_attempt(work, pipe.recv()))
