"""Work on files in other processes, so that a decoder that crashes takes only its own file with it.

The standard pools will not do. When a worker dies, one of them hangs and the other fails every task, and
both either fork a program that has threads or run its main module again.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fpdb import system
from fpdb.ingest.messages import describe
from fpdb.ingest.sources import STDIN, Source

if TYPE_CHECKING:
    from fpdb.ingest.processes import Process

Work = Callable[[Source], Any]

BATCH_SECONDS = 0.2
MAX_BATCH = 32
BATCH_BYTES = 2_000  # a batch must fit a pipe of 8 KB, or each side could wait for the other to read
QUEUED = 2  # batches handed to a worker at a time, so that it never waits for its next
MAX_AHEAD = 1_024  # results kept while an earlier file is still being worked on
MAX_WINDOWS_WORKERS = 60  # before Python 3.13, one wait there takes at most 63 handles


class Outcome(NamedTuple):
    source: Source
    value: Any = None
    error: str | None = None


class _Result(NamedTuple):
    value: Any
    error: str | None
    warnings: Sequence[tuple[str, type[Warning]]] = ()


def outcomes(
    work: Work, sources: Sequence[Source], jobs: int, modules: Sequence[str] = ()
) -> Generator[Outcome, None, None]:
    """What `work` gives for each source, in order. A single file and any pipes are read in this process.

    `modules` are those that the work will import. Forked workers inherit them, so they are loaded only once.
    """
    if sum(not source.is_pipe for source in sources) < 2:
        yield from (_attempt(work, source) for source in sources)
        return
    from fpdb.ingest import processes
    from fpdb.system import children

    if children.can_fork():
        for module in modules:
            importlib.import_module(module)
    done = 0
    try:
        with contextlib.closing(_Pool(work, sources, jobs).run()) as results:
            for outcome in results:
                done += 1
                yield outcome
    except processes.CannotStartError:  # as for a kind that is defined in a notebook
        yield from on_threads(work, sources[done:], jobs)


def on_threads(work: Work, sources: Sequence[Source], threads: int) -> Generator[Outcome, None, None]:
    from fpdb.batching import mapped

    return mapped(lambda source: _attempt(work, source), iter(sources), threads)


def _attempt(work: Work, source: Source) -> Outcome:
    try:
        return Outcome(source, work(source))
    except Exception as error:
        return Outcome(source, error=describe(error, "" if source.path == STDIN else source.path))


def _in_worker(work: Work, paths: list[str]) -> list[_Result]:
    """Only a worker may record warnings, which is not safe among threads."""
    results = []
    for path in paths:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            _, value, error = _attempt(work, Source(path, found=True))
        said = [] if error else [(str(each.message), each.category) for each in caught]
        results.append(_Result(value, error, said))
    return results


class _Pool:
    """Files go by their place in `sources`, and in batches: a message costs more than a small picture."""

    def __init__(self, work: Work, sources: Sequence[Source], jobs: int) -> None:
        self._work, self._sources = work, sources
        self._jobs = min(jobs, MAX_WINDOWS_WORKERS) if system.WINDOWS else jobs
        self._waiting = deque(place for place, source in enumerate(sources) if not source.is_pipe)
        self._suspects: set[int] = set()
        self._batch_size = 1
        self._done: dict[int, _Result] = {}
        self._batches: dict[Process, deque[list[int]]] = {}

    def run(self) -> Generator[Outcome, None, None]:
        from fpdb.ingest import processes

        try:
            for turn, source in enumerate(self._sources):
                if source.is_pipe:
                    yield _attempt(self._work, source)
                    continue
                while turn not in self._done:
                    self._hand_out(turn + MAX_AHEAD)
                    for worker in processes.with_replies(self._batches):
                        self._collect(worker)
                value, error, said = self._done.pop(turn)
                for message, category in said:
                    warnings.warn(message, category, stacklevel=1)
                yield Outcome(source, value, error)
        finally:
            for worker in self._batches:
                worker.stop()

    def _hand_out(self, limit: int) -> None:
        from fpdb.ingest.processes import Process

        waiting, batches = self._waiting, self._batches
        while waiting and waiting[0] < limit:
            worker = min(batches, key=lambda each: len(batches[each]), default=None)
            if worker is None or (batches[worker] and len(batches) < self._jobs):
                worker = Process(functools.partial(_in_worker, self._work), siblings=list(batches))
                batches[worker] = deque()
            if len(batches[worker]) >= (QUEUED if len(waiting) > self._jobs else 1):
                return
            size = 1 if self._suspects else min(self._batch_size, len(waiting) // (2 * self._jobs))
            batch, held = [waiting.popleft()], 0
            while len(batch) < size and held < BATCH_BYTES:
                batch.append(waiting.popleft())
                held += len(os.fsencode(self._sources[batch[-1]].path))
            self._suspects.difference_update(batch)
            batches[worker].append(batch)
            worker.send([self._sources[place].path for place in batch])

    def _collect(self, worker: Process) -> None:
        try:
            reply = worker.receive()
        except (EOFError, OSError):
            self._reap(worker)
            return
        if reply:
            results, seconds = reply
            self._done.update(zip(self._batches[worker].popleft(), results, strict=True))
            fitting = int(BATCH_SECONDS * len(results) / max(seconds, 1e-6))
            self._batch_size = max(min(fitting, 2 * len(results), MAX_BATCH), 1)

    def _reap(self, worker: Process) -> None:
        """A file that died alone has failed. The files of a larger batch are tried again one by one."""
        batches, cause = self._batches.pop(worker), worker.stop()
        if batches and len(batches[0]) == 1:
            (place,) = batches.popleft()
            path = self._sources[place].path
            self._done[place] = _Result(None, f"{path}: the process that read it died ({cause}).")
        unfinished = [place for batch in batches for place in batch]
        self._suspects.update(unfinished)
        self._waiting = deque(sorted([*unfinished, *self._waiting]))
