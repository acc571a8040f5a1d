"""What the two methods of `Audio` have in common: their options, and how they take a long query apart."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb.arguments import real_number

SPEED_CHANGE, MAX_SPEED_CHANGE = 0.06, 0.2
OVERLAP_SCORE, OVERLAP_SECONDS = 0.45, 5.0


def checked_speed(max_speed_change: float) -> float:
    return real_number("max_speed_change", max_speed_change, 0, MAX_SPEED_CHANGE)


def checked_overlap(min_score: float, min_seconds: float) -> tuple[float, float]:
    return real_number("min_score", min_score, 0.1, 1), real_number("min_seconds", min_seconds, 0, 1e9)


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
