"""Media is analysed in Ray tasks. It is read here, because other nodes do not have the client's files."""

import io
import os
import stat
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fpdb.arguments import thread_count
from fpdb.cluster import session
from fpdb.cluster.actors import THREADS
from fpdb.kinds.base import Kind
from fpdb.media.sources import is_binary_file
from fpdb.reading import prepared
from fpdb.results import Fingerprint
from fpdb.store import Rows

T = TypeVar("T")

LARGEST_UPLOAD = 1 << 26


class _Upload(NamedTuple):
    name: str
    data: bytes

    def opened(self) -> io.BytesIO:
        file = io.BytesIO(self.data)
        file.name = self.name
        return file


def is_media(kind: Kind) -> bool:
    """Codes and tokens take less time to extract than to send."""
    return kind._declaration.media


def concurrency(kind: Kind, threads: int | None) -> int:
    """How many chunks to have under way: for media enough to occupy all cores of the cluster."""
    if threads is None and is_media(kind):
        return min(session.cores() + 1, THREADS)
    return min(thread_count(threads), THREADS)


def fingerprints(kind: Kind, values: Sequence[Any]) -> Rows:
    return _run(_fingerprints, kind, values)


def fingerprint(kind: Kind, value: Any) -> Fingerprint:
    """One, with its facts."""
    return _run(_fingerprint, kind, [value])


@contextmanager
def remote(address: str | None, kind: Kind) -> Iterator[tuple[Callable[[Kind, Any], Fingerprint], int]]:
    """For adding files: `fingerprint`, and how many calls of it to have under way."""
    with session.joined(address):
        yield fingerprint, concurrency(kind, None)


def queries(kind: Kind, values: Sequence[Any], options: Mapping[str, Any]) -> Any:
    return _run(_prepare, kind, values, options)


def _run(work: Callable[..., T], kind: Kind, values: Sequence[Any], *arguments: Any) -> T:
    if is_media(kind):
        uploads = [_portable(value) for value in values]
        if all(upload is not None for upload in uploads):
            return session.submit(work, kind, uploads, *arguments)()
    return work(kind, values, *arguments)


def _portable(value: Any) -> Any:
    """None for what stays here: fingerprints, open files, huge ones, and mistakes, which fail as usual."""
    if isinstance(value, str | os.PathLike):
        try:
            status = os.stat(value)
            if stat.S_ISREG(status.st_mode) and status.st_size <= LARGEST_UPLOAD:
                with open(value, "rb") as file:
                    return _Upload(os.fsdecode(value), file.read())
        except (OSError, ValueError):
            return None
    array = (
        value[0] if isinstance(value, tuple) and len(value) == 2 and type(value[1]) in (int, float) else value
    )
    is_plain = isinstance(array, np.ndarray) and not array.dtype.hasobject
    return value if is_plain and array.nbytes <= LARGEST_UPLOAD else None


def kept(value: Any) -> Any:
    """A value from which `opened` makes the same one any number of times."""
    if is_binary_file(value):
        return _Upload(str(getattr(value, "name", "The file")), value.read())
    return list(value) if isinstance(value, Iterator) else value


def opened(values: Sequence[Any]) -> Sequence[Any]:
    if isinstance(values, np.ndarray):
        return values
    return [value.opened() if isinstance(value, _Upload) else value for value in values]


def _fingerprints(kind: Kind, values: Sequence[Any]) -> Rows:
    return kind._extract_many(opened(values))


def _fingerprint(kind: Kind, values: Sequence[Any]) -> Fingerprint:
    return kind.fingerprint(*opened(values))


def _prepare(kind: Kind, values: Sequence[Any], options: Mapping[str, Any]) -> Any:
    return prepared(kind, opened(values), options)
