"""The limits of the numbers that the models are given."""

from fpdb.arguments import real_number, whole_number

MAX_BITS = 65_536
MAX_KEY_BITS = 64
MAX_COUNT = 10**18


def check_chance(name: str, value: object, *, most: float = 1.0) -> None:
    real_number(name, value, 0, most)


def check_count(name: str, value: object, least: int = 0, most: int = MAX_COUNT) -> None:
    whole_number(name, value, least, most)
