"""The text that a reader sees in HTML, and in the XML of docx and odt."""

import re
from collections.abc import Iterator
from html.parser import HTMLParser
from typing import IO
from xml.parsers import expat

from fpdb.ingest.text import CHUNK_BYTES


def office_text(file: IO[bytes]) -> Iterator[str]:
    """A word may be split over several runs of formatting, so only paragraphs and spaces separate words."""
    breaks = {"p", "h", "br", "cr", "tab", "s", "line-break", "noBreakHyphen"}
    # Deleted text, field codes, comments, the places of drawings, and the second copy of a text box.
    unseen = {
        "del",
        "moveFrom",
        "tracked-changes",
        "instrText",
        "annotation",
        "positionH",
        "positionV",
        "Fallback",
    }
    pieces: list[str] = []
    hidden = 0

    def tag(name: str, step: int) -> None:
        nonlocal hidden
        local = name.rpartition(":")[2]
        hidden += step * (local in unseen)
        if local in breaks and not hidden:
            pieces.append("\n")

    def refuse_entity(*_: object) -> None:
        raise ValueError("it defines XML entities")

    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda name, _: tag(name, 1)
    parser.EndElementHandler = lambda name: tag(name, -1)
    parser.CharacterDataHandler = lambda data: None if hidden else pieces.append(data)
    parser.EntityDeclHandler = refuse_entity
    while data := file.read(CHUNK_BYTES):
        parser.Parse(data)
        yield from pieces
        pieces.clear()
    parser.Parse(b"", True)
    yield from pieces


def html_text(html: str) -> list[str]:
    parser = _VisibleText()
    parser.feed(html)
    parser.close()
    return parser.pieces


class _VisibleText(HTMLParser):
    _INLINE = re.compile(
        "a|abbr|b|bd[io]|big|cite|code|data|del|dfn|em|font|i|ins|kbd|mark|q|s|samp|small|span|strike|strong"
        "|su[bp]|time|tt|u|var|wbr"
    )
    _UNSEEN = frozenset({"script", "style", "template"})

    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._hidden = 0

    def handle_starttag(self, tag: str, attrs: object) -> None:
        self._tag(tag, 1)

    def handle_endtag(self, tag: str) -> None:
        self._tag(tag, -1)

    def _tag(self, tag: str, step: int) -> None:
        if tag in self._UNSEEN:
            self._hidden = max(self._hidden + step, 0)
        elif not self._INLINE.fullmatch(tag):
            self.pieces.append("\n")

    def handle_data(self, data: str) -> None:
        if not self._hidden:
            self.pieces.append(data.replace("\xad", ""))  # a soft hyphen is inside a word
