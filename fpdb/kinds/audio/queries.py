"""What the two methods of `Audio` have in common: above all, how they take a long query apart."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fpdb.kinds.base import Kind
from fpdb.store import View


def method_of(view: View) -> Kind:
    """With the view's own settings, since a database may be tuned while a monitor runs."""
    method: Kind = cast(Any, view.state.scheme)._method
    return method


def split(
    chunks: Iterable[NDArray[Any]], length: int, most: int, overlap: int = 0
) -> list[tuple[int, NDArray[Any]]]:
    """Parts of about `length` rows, each with its first row. Of more than `most`, evenly spaced ones."""
    parts: list[tuple[int, NDArray[Any]]] = []
    waiting: list[NDArray[Any]] = []
    number, every = 0, 1
    for chunk in chunks:
        waiting.append(chunk)
        while sum(map(len, waiting)) >= 1.5 * length:
            rows = np.concatenate(waiting) if len(waiting) > 1 else waiting[0]
            if number % every == 0:
                parts.append((number * length, rows[: length + overlap].copy()))
            if len(parts) == most:
                parts, every = parts[::2], 2 * every
            waiting, number = [rows[length:]], number + 1
    return [*parts, (number * length, np.concatenate(waiting))] if waiting else parts
