"""A file that is one text: plain text, HTML, docx, odt or PDF. Raw bytes are never taken for text."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from html.parser import HTMLParser
from typing import IO

import fpdb
from fpdb.errors import InvalidValueError
from fpdb.ingest import filetypes, text
from fpdb.ingest.options import ReadOptions, checked_encoding
from fpdb.ingest.sources import Source, check_expansion, optional, parsing

MAX_CHARACTERS = 1 << 27

_HTML_START = re.compile(rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html[\s>])", re.IGNORECASE)
_CHARSET = re.compile(rb"""<meta[^>]{0,200}charset\s*=\s*["']?([\w-]{1,40})""", re.IGNORECASE)
_CHROMAPRINT = re.compile(
    r"""\s*(?:(?:FILE|DURATION|TIMESTAMP)=.*\s+)*(?:FINGERPRINT=(?:AQA|-?\d+,)|AQA[\w-]{61,}\s*\Z)"""
    r"""|\s*\{"(?:timestamp|duration)":[^{}]{1,80}"fingerprint": *(?:"AQA|\[)"""
)


def refuse_chromaprint(source: Source, start: str) -> None:
    if _CHROMAPRINT.match(start):
        raise InvalidValueError(
            f"{source.title} holds the output of Chromaprint (fpcalc), which fpdb cannot compare. "
            "Add the audio files themselves."
        )


def is_document(source: Source) -> bool:
    """Whether its content shows that it is no list."""
    return _HTML_START.match(source.start(4096)) is not None


def shingles_of(source: Source, options: ReadOptions) -> Iterable[str]:
    return fpdb.shingles(text_of(source, options))


def text_of(source: Source, options: ReadOptions) -> str:
    start, suffix = source.start(4096), filetypes.suffix_of(source.path)
    if start.startswith(b"%PDF-") or suffix == ".pdf":
        pieces = _pdf(source)
    elif start.startswith(b"PK\3\4") or suffix in (".docx", ".odt"):
        pieces = _office(source)
    elif suffix in (".htm", ".html", ".xhtml") or _HTML_START.match(start):
        pieces = _html(source, options, start)
    else:
        pieces = (piece for _, piece in text.chunks(source, options))
    whole = _joined(source, pieces)
    refuse_chromaprint(source, whole[:4096])
    source.give_warnings()
    return whole


def _joined(source: Source, pieces: Iterable[str]) -> str:
    kept, size = [], 0
    for piece in pieces:
        kept.append(piece)
        if (size := size + len(piece)) > MAX_CHARACTERS:
            raise InvalidValueError(f"{source.title} has more than {MAX_CHARACTERS:,} characters. Split it.")
    return "".join(kept)


def _pdf(source: Source) -> Iterator[str]:
    pypdf, has_text = optional("pypdf", "pdf", source), False
    with source.open_seekable() as file, parsing(source, "PDF"):
        for page in pypdf.PdfReader(file).pages:
            yield (piece := page.extract_text() + "\n")
            has_text = has_text or not piece.isspace()
    if not has_text:
        raise InvalidValueError(f"{source.title} has no text in it. If it is a scan, run OCR on it first.")


def _office(source: Source) -> Iterator[str]:
    import zipfile

    with source.open_seekable() as file, parsing(source, "docx or odt"), zipfile.ZipFile(file) as archive:
        parts = [
            name for name in archive.namelist() if re.fullmatch(r"word/document\d*\.xml|content\.xml", name)
        ]
        if not parts:
            raise InvalidValueError(f"{source.title} is a zip archive, and not a document. Unpack it.")
        check_expansion(source.title, source.size(), archive.getinfo(parts[0]).file_size)
        with archive.open(parts[0]) as part:
            yield from _xml_text(part)


def _xml_text(file: IO[bytes]) -> Iterator[str]:
    """A word may be split over several runs of formatting, so only paragraphs and spaces separate words."""
    from xml.parsers import expat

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
    while data := file.read(text.CHUNK_BYTES):
        parser.Parse(data)
        yield from pieces
        pieces.clear()
    parser.Parse(b"", True)
    yield from pieces


def _html(source: Source, options: ReadOptions, start: bytes) -> Iterator[str]:
    encoding = None
    if found := _CHARSET.search(start):
        with contextlib.suppress(InvalidValueError):
            encoding = checked_encoding(found[1].decode())
    # Browsers read these as Windows-1252, and many pages that claim them are in UTF-8.
    if encoding in ("ascii", "iso8859-1", "cp1252", "utf-16"):
        encoding = None
    markup = _joined(source, (piece for _, piece in text.chunks(source, options, encoding)))
    parser = _VisibleText()
    with parsing(source, "HTML"):
        parser.feed(markup)
        parser.close()
    yield from parser.pieces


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
