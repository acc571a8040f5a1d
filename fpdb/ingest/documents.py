"""A file that is one text: plain text, HTML, docx, odt or PDF. Raw bytes are never taken for text."""

import contextlib
import re
from collections.abc import Iterable, Iterator

import fpdb
from fpdb.errors import InvalidValueError
from fpdb.ingest import filetypes, text
from fpdb.ingest.options import ReadOptions, checked_encoding
from fpdb.ingest.sources import Source, check_expansion, optional, parsing

MAX_CHARACTERS = 1 << 27

_HTML_START = re.compile(rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html[\s>])", re.IGNORECASE)
_CHARSET = re.compile(rb"""<meta[^>]{0,200}charset\s*=\s*["']?([\w-]{1,40})""", re.IGNORECASE)
_CHROMAPRINT = re.compile(
    r"""\s*(?:(?:FILE|DURATION|TIMESTAMP)=[^\r\n]*+\s++)*(?:FINGERPRINT=(?:AQA|-?\d+,)|AQA[\w-]{61,}\s*\Z)"""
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
    pieces: Iterable[str]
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
    import logging

    pypdf, has_text = optional("pypdf", "pdf", source), False
    # Without a handler, Python would print each oddity that pypdf gets over, and not say of which file.
    if not (logger := logging.getLogger("pypdf")).handlers:
        logger.addHandler(logging.NullHandler())
    with source.open_seekable() as file, parsing(source, "PDF"):
        for page in pypdf.PdfReader(file).pages:
            yield (piece := page.extract_text() + "\n")
            has_text = has_text or not piece.isspace()
    if not has_text:
        raise InvalidValueError(f"{source.title} has no text in it. If it is a scan, run OCR on it first.")


def _office(source: Source) -> Iterator[str]:
    import zipfile

    from fpdb.ingest.markup import office_text

    with source.open_seekable() as file, parsing(source, "docx or odt"), zipfile.ZipFile(file) as archive:
        parts = [
            name for name in archive.namelist() if re.fullmatch(r"word/document\d*\.xml|content\.xml", name)
        ]
        if not parts:
            raise InvalidValueError(f"{source.title} is a zip archive, and not a document. Unpack it.")
        check_expansion(source.title, source.size(), archive.getinfo(parts[0]).file_size)
        with archive.open(parts[0]) as part:
            yield from office_text(part)


def _html(source: Source, options: ReadOptions, start: bytes) -> Iterable[str]:
    from fpdb.ingest.markup import html_text

    encoding = None
    if found := _CHARSET.search(start):
        with contextlib.suppress(InvalidValueError):
            encoding = checked_encoding(found[1].decode())
    # Browsers read these as Windows-1252, and many pages that claim them are in UTF-8.
    if encoding in ("ascii", "iso8859-1", "cp1252", "utf-16"):
        encoding = None
    html = _joined(source, (piece for _, piece in text.chunks(source, options, encoding)))
    with parsing(source, "HTML"):
        return html_text(html)
