"""Checks of the numbers and paths that users pass."""

import numbers
import os
from pathlib import Path

from fpdb import system
from fpdb.errors import InvalidTypeError, InvalidValueError

PathLike = str | bytes | os.PathLike[str] | os.PathLike[bytes]

MAX_THREADS = 1_024


def whole_number(what: str, value: object, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise InvalidTypeError(f"{what} must be a whole number, not {value!r}.")
    number = int(value)
    if number < least or (most is not None and number > most):
        bounds = f"at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise InvalidValueError(f"{what} must be {bounds}, not {number:,}.")
    return number


def real_number(what: str, value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise InvalidTypeError(f"{what} must be a number, not {value!r}.")
    if not least <= float(value) <= most:
        raise InvalidValueError(f"{what} must be from {least:g} to {most:g}, not {value}.")
    return float(value)


def thread_count(threads: int | None = None) -> int:
    """None stands for all the cores that this process may use."""
    if threads is not None:
        return whole_number("threads", threads, 1, MAX_THREADS)
    return system.cores()


def absolute(path: PathLike) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InvalidTypeError(f"A path must be a str or a Path, not {type(path).__name__}.")
    text = os.fsdecode(path)
    if not text or "\0" in text:
        raise InvalidValueError(f"{text!r} is not a path.")
    return str(Path(text).absolute())
