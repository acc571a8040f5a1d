"""Work on files in other processes, so that a decoder that crashes takes only its own file with it.

The standard pools will not do: when a worker dies, one of them hangs and the other fails every task.
"""

from __future__ import annotations

import contextlib
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fpdb.cli.console import describe, warn
from fpdb.cli.files import STDIN

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

Work = Callable[[str], Any]

BATCH_SECONDS = 0.2
MAX_BATCH = 32
BATCH_CHARACTERS = (
    2_000  # a batch must fit the pipe, or we and a worker could each wait for the other to read
)
QUEUED = 2  # batches handed to a worker at a time, so that it never waits for its next
MAX_AHEAD = 1_024  # outcomes kept while an earlier file is still being worked on


class Outcome(NamedTuple):
    path: str
    value: Any = None
    error: str | None = None
    warnings: tuple[str, ...] = ()


def outcomes(work: Work, paths: Sequence[str], jobs: int) -> Generator[Outcome, None, None]:
    """What `work` gives for each path, in order. One path is worked on in this process."""
    found = _Pool(work, paths, jobs).run() if len(paths) > 1 else (_attempt(work, path) for path in paths)
    with contextlib.closing(found):
        for outcome in found:
            for message in outcome.warnings:
                warn(message)
            yield outcome


def awaited_outcomes(work: Work, paths: Sequence[str], threads: int) -> Generator[Outcome, None, None]:
    """The same on threads, for work that waits for other processes. Its warnings show as they come."""
    from fpdb.batching import mapped

    return mapped(lambda path: _outcome(work, path), iter(paths), threads)


def _outcome(work: Work, path: str) -> Outcome:
    try:
        return Outcome(path, work(path))
    except Exception as error:
        return Outcome(path, error=describe(error, "" if path == STDIN else path))


def _attempt(work: Work, path: str) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        outcome = _outcome(work, path)
    if outcome.error:
        return outcome
    return outcome._replace(warnings=tuple(str(warning.message) for warning in caught))


class _Pool:
    """Files go by their place in `paths`. They travel in batches, as messages are dear beside pictures."""

    def __init__(self, work: Work, paths: Sequence[str], jobs: int) -> None:
        self._work, self._paths, self._jobs = work, paths, jobs
        self._waiting = deque(place for place, path in enumerate(paths) if path != STDIN)
        self._suspects: set[int] = set()
        self._batch_size = 1
        self._done: dict[int, Outcome] = {}
        self._workers: dict[Any, _Worker] = {}

    def run(self) -> Generator[Outcome, None, None]:
        from multiprocessing.connection import wait

        try:
            for turn, path in enumerate(self._paths):
                while path != STDIN and turn not in self._done:
                    self._hand_out(turn + MAX_AHEAD)
                    for pipe in wait(list(self._workers)):
                        self._collect(self._workers[pipe])
                yield _attempt(self._work, path) if path == STDIN else self._done.pop(turn)
        finally:
            for worker in self._workers.values():
                worker.stop()

    def _hand_out(self, limit: int) -> None:
        waiting = self._waiting
        while waiting and waiting[0] < limit:
            worker = min(self._workers.values(), key=lambda worker: len(worker.batches), default=None)
            if worker is None or (worker.batches and len(self._workers) < self._jobs):
                worker = _Worker(self._work, list(self._workers))
                self._workers[worker.pipe] = worker
            if len(worker.batches) >= (QUEUED if len(waiting) > self._jobs else 1):
                return
            size = 1 if self._suspects else min(self._batch_size, len(waiting) // (2 * self._jobs))
            batch, characters = [waiting.popleft()], 0
            while len(batch) < size and characters < BATCH_CHARACTERS:
                batch.append(waiting.popleft())
                characters += len(self._paths[batch[-1]])
            self._suspects.difference_update(batch)
            worker.give(batch, [self._paths[place] for place in batch])

    def _collect(self, worker: _Worker) -> None:
        try:
            results, seconds = worker.pipe.recv()
        except (EOFError, OSError):
            self._reap(worker)
        else:
            self._done.update(zip(worker.batches.popleft(), results, strict=True))
            fitting = int(BATCH_SECONDS * len(results) / max(seconds, 1e-6))
            self._batch_size = max(min(fitting, 2 * len(results), MAX_BATCH), 1)

    def _reap(self, worker: _Worker) -> None:
        """A file that died alone has failed. The files of a larger batch are tried again one by one."""
        cause = self._workers.pop(worker.pipe).stop()
        if worker.batches and len(worker.batches[0]) == 1:
            (place,) = worker.batches.popleft()
            path = self._paths[place]
            self._done[place] = Outcome(path, error=f"{path}: the process that read it died ({cause}).")
        unfinished = [place for batch in worker.batches for place in batch]
        self._suspects.update(unfinished)
        self._waiting = deque(sorted([*unfinished, *self._waiting]))


class _Worker:
    def __init__(self, work: Work, other_pipes: list[Connection]) -> None:
        import multiprocessing

        self.batches: deque[list[int]] = deque()
        self.pipe, far_end = multiprocessing.Pipe()
        # A fork starts with our imports done. Ray does not survive it, nor do the libraries of macOS.
        forks = sys.platform == "linux" and "ray" not in sys.modules
        context = multiprocessing.get_context("fork") if forks else multiprocessing.get_context("spawn")
        inherited = [self.pipe, *other_pipes] if forks else []
        self._process = context.Process(target=_serve, args=(work, far_end, inherited), daemon=True)
        self._process.start()
        far_end.close()

    def give(self, batch: list[int], paths: list[str]) -> None:
        self.batches.append(batch)
        with contextlib.suppress(OSError):  # if it has died, reading from it will tell
            self.pipe.send(paths)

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
            paths, start = pipe.recv(), time.monotonic()
            pipe.send(([_attempt(work, path) for path in paths], time.monotonic() - start))
