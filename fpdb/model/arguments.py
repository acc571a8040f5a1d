"""Checks of the numbers that the models are given."""

import numbers

from fpdb.errors import InvalidTypeError, InvalidValueError

MAX_BITS = 65_536
MAX_KEY_BITS = 64
MAX_COUNT = 10**18


def check_chance(name: str, value: object, *, most: float = 1.0) -> None:
    """Refuse anything but a number from 0 to `most`."""
    if not isinstance(value, numbers.Real):
        raise InvalidTypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) <= most:
        raise InvalidValueError(f"{name} must lie between 0 and {most:g}, not {value}")


def check_count(name: str, value: object, least: int = 0, most: int = MAX_COUNT) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if not isinstance(value, numbers.Integral):
        raise InvalidTypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise InvalidValueError(f"{name} must lie between {least:,} and {most:,}, not {value}")
