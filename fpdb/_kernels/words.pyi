from collections.abc import Callable
from enum import IntEnum

class Role(IntEnum):
    UNKNOWN = 0
    GAP = 1
    LETTER = 2
    ALONE = 3
    MARK = 4
    LEADING = 5
    EMOJI = 6

class Cutter:
    def __init__(self, role_of: Callable[[int], Role]) -> None: ...
    def cut(self, text: str, with_emoji: bool, part_all: bool) -> tuple[bytes, int, int]: ...
