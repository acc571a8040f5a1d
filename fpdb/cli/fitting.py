"""Fitting a table into a terminal. Output that is piped is never shortened."""

import os
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from fpdb import paths

_SEPARATORS = "/\\"  # of any system, as a database may come from another
GAP = "  "
LEAST_WIDTH = 12  # of a shortened column: about one word, or the end of a file's name
NAMES = ("name", "query", "first", "second")
"""The columns that identify a row. They get twice the room of other text, and are never left out."""


def width_of(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def fitted(widths: Mapping[str, int], numeric: Collection[str], room: int) -> dict[str, int]:
    """Narrow the widest text until the columns fit. If they still do not, leave out the last ones."""
    for kept in range(len(widths), -1, -1):
        result = {
            column: min(width, room)
            for place, (column, width) in enumerate(widths.items())
            if place < kept or column in NAMES
        }
        for _ in range(sum(result.values()) + len(GAP) * (len(result) - 1) - room):
            shares = {
                column: width / (2 if column in NAMES else 1)
                for column, width in result.items()
                if column not in numeric and width > LEAST_WIDTH * (2 if column in NAMES and kept else 1)
            }
            if not shares:
                break
            result[max(shares, key=shares.__getitem__)] -= 1
        else:
            break
    return result


def common_folder(texts: Iterable[str]) -> str:
    """The folder that all absolute paths among the texts share, with its last separator."""
    names = sorted(text for text in texts if os.path.isabs(text) or paths.is_foreign(text)) or [""]
    folders = (names[0][: place + 1] for place, sign in enumerate(names[0]) if sign in _SEPARATORS)
    return max(filter(names[-1].startswith, folders), default="")


def shortened(text: str, width: int, folder: str | None, mark: str) -> str:
    """Other text loses its end. A name loses as much of the common `folder` as it must, then its middle."""
    if width_of(text) <= width:
        return text
    if folder is None:
        return _start(text, width - len(mark)) + mark
    whole = text
    for place, character in enumerate(folder if whole.startswith(folder) else ""):
        if character in _SEPARATORS and place > len(mark) and width_of(text) > width:
            text = mark + whole[place:]
    if width_of(text) <= width:
        return text
    start = _start(text, width // 3)
    return start + mark + _start(text[::-1], width - width_of(start) - len(mark))[::-1]


def _start(text: str, width: int) -> str:
    text = text[: max(width, 0)]
    while width_of(text) > width > 0:
        text = text[:-1]
    return text
