"""Long inputs in chunks, on threads, in bounded memory."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence, Sized
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from fpdb.errors import InvalidTypeError, InvalidValueError

A = TypeVar("A")
B = TypeVar("B")


def chunk_size(values: object, largest: int, threads: int) -> int:
    """Small enough that the threads finish at about the same time."""
    if threads == 1 or not isinstance(values, Sized) or getattr(values, "ndim", 1) == 0:
        return largest
    return min(max(len(values) // (4 * threads), largest // 256, 1), largest)


def _chunks(what: str, values: Any, size: int) -> Iterator[Any]:
    if isinstance(values, list | tuple | range) or (isinstance(values, np.ndarray) and values.ndim):
        return (values[start : start + size] for start in range(0, len(values), size))
    if hasattr(values, "columns"):  # iterating over a data frame would give its columns or their names
        raise InvalidTypeError(f"{what} must be one column or an array, not a whole {type(values).__name__}.")
    if hasattr(values, "to_pylist"):  # an Arrow column, whose elements are not Python's own types
        return (values[start : start + size].to_pylist() for start in range(0, len(values), size))
    if hasattr(values, "to_list") and hasattr(values, "dtype"):  # a column of pandas or polars
        rows = getattr(values, "iloc", values)
        return (rows[start : start + size].to_list() for start in range(0, len(values), size))
    if isinstance(values, str | bytes | bytearray | np.ndarray) or not isinstance(values, Iterable):
        raise InvalidTypeError(
            f"{what} must be a list with an entry for each item, not {type(values).__name__}."
        )
    iterator = iter(values)
    return iter(lambda: list(islice(iterator, size)), [])


def in_step(columns: Mapping[str, Any], size: int) -> Iterator[dict[str, Sequence[Any]]]:
    """Chunks of several inputs, which must be equally long."""
    iterators = {what: _chunks(what, values, size) for what, values in columns.items()}
    while True:
        chunk: dict[str, Sequence[Any]] = {what: next(iterator, ()) for what, iterator in iterators.items()}
        lengths = {len(values): what for what, values in chunk.items()}
        if len(lengths) > 1:
            raise InvalidValueError(f"There are fewer {lengths[min(lengths)]} than {lengths[max(lengths)]}.")
        if 0 in lengths:
            return
        yield chunk


def mapped(
    work: Callable[[A], B], chunks: Iterator[A], threads: int, cancel: Callable[[], object] = lambda: None
) -> Generator[B, None, None]:
    """Results in order. When it ends or is closed, no thread is still at work; `cancel` may hurry them."""
    first = list(islice(chunks, 2))
    if threads == 1 or len(first) < 2:
        yield from map(work, chain(first, chunks))
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    pool = ThreadPoolExecutor(threads, "fpdb")
    running: deque[Future[B]] = deque()
    try:
        for chunk in chain(first, chunks):
            running.append(pool.submit(work, chunk))
            if len(running) > 4 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except BaseException:
        cancel()
        raise
    finally:
        while True:
            # A second Ctrl-C must not let the caller close a view that a thread still reads.
            try:
                pool.shutdown(cancel_futures=True)
                break
            except KeyboardInterrupt:
                continue
