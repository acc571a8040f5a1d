"""Which files a kind reads, and what each stands for: one value, or a list of them."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from fpdb import system
from fpdb.errors import InvalidTypeError, InvalidValueError, MissingFileError
from fpdb.ingest import filetypes, folders
from fpdb.ingest.messages import Listener, count
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import STDIN, Source
from fpdb.kinds.declaration import Declaration

SHOWN_SUFFIXES = 8


class Inputs:
    """The given files, and those in the given folders. Closing it frees the copies of pipes."""

    def __init__(
        self,
        paths: Sequence[str],
        options: ReadOptions,
        listener: Listener,
        include: Iterable[str] = (),
        exclude: Iterable[str] = (),
    ) -> None:
        self.paths, self.options, self.listener = paths, options, listener
        self.sources: list[Source] = []
        self.skipped: Counter[str] = Counter()
        """By suffix: the files in folders that the kind does not read."""
        self._include, excluded = folders.Patterns(include), folders.Patterns(exclude)
        system_folders: list[str] = []
        for path in paths:
            if path != STDIN and os.path.isdir(path):
                found = folders.walk(path, self._include, excluded, listener.fail, system_folders)
                self.sources += (Source(file, found=True) for file in found)
            elif not os.path.isfile(path) or (
                (not self._include or self._include.match(path)) and not excluded.match(path)
            ):
                self.sources.append(Source(path))
        if system_folders:
            listener.note(
                f"Left out {count(len(system_folders), 'folder')} of thumbnails, deleted files or another "
                f"program's library, such as {system_folders[0]}. To read one, name it."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for source in self.sources:
            source.close()

    def type_of(self, source: Source) -> str | None:
        """Source code and other unknown files count as text if a pattern asked for them."""
        if source.file_type is None and source.found and self._include:
            from fpdb.ingest import text

            return "text" if text.is_text(source) else None
        return source.file_type

    def is_for(self, declaration: Declaration, source: Source) -> bool:
        if not source.found or source.path.lower().endswith(declaration.suffixes):
            return True
        return bool(declaration.file_types) and self.type_of(source) in declaration.file_types

    def select(self, declaration: Declaration) -> list[Source]:
        """The sources to read. The others are counted as skipped."""
        for name in ("audio_track", "raw"):
            if getattr(self.options, name) and "audio" not in declaration.file_types:
                raise InvalidTypeError(f"{self.options.spelled(name)} does not apply to {declaration.label}.")
        selected = []
        for source in self.sources:
            if self.is_for(declaration, source):
                selected.append(source)
            else:
                self.skip(source)
        return selected

    def report_skipped(self) -> None:
        if self.skipped:
            common = self.skipped.most_common(SHOWN_SUFFIXES)
            parts = ", ".join(f"{number:,} {suffix or 'without a suffix'}" for suffix, number in common)
            more = " and others" * (len(self.skipped) > SHOWN_SUFFIXES)
            self.listener.note(
                f"Skipped {count(self.skipped.total(), 'file')} that this kind does not read: {parts}{more}."
            )

    def skip(self, source: Source) -> None:
        self.skipped[os.path.splitext(source.path)[1].lower()] += 1


def is_list(source: Source, declaration: Declaration, options: ReadOptions) -> bool:
    if "texts" not in declaration.list_values:
        return bool(declaration.list_values)
    if options.lines or options.value_column or source.file_type in ("records", "table"):
        return source.file_type != "document"
    if not source.found and source.file_type in (None, "text"):
        from fpdb.ingest import lists

        return lists.announces_itself(source, options)
    return False


def value_of(source: Source, declaration: Declaration, options: ReadOptions) -> Any:
    """What to hand the kind for a file that is one item."""
    check(source, declaration)
    if "texts" in declaration.list_values:
        from fpdb.ingest import documents

        return documents.shingles_of(source, options)
    if declaration.media:
        file = sys.stdin.buffer if source.path == STDIN else source.path
        if "audio" in declaration.file_types and (options.audio_track or options.raw):
            from fpdb.media.sources import AudioFile

            return AudioFile(file, track=options.audio_track, raw=options.raw)
        return file
    if source.path == STDIN and system.WINDOWS:
        raise InvalidValueError("This kind reads files by path, and Windows has none for -. Give a file.")
    return Path("/dev/stdin" if source.path == STDIN else source.path)


def check(source: Source, declaration: Declaration) -> None:
    """Refuse a file that is missing, or plainly belongs in another kind of database."""
    if source.path == STDIN:
        if sys.stdin is None or (declaration.media and sys.stdin.isatty()):
            raise InvalidValueError("Nothing is piped to standard input. Give a file in place of -.")
        return
    if folders.is_gone(source.path):
        raise MissingFileError(f"{source.path} does not exist. Check the path.")
    if not declaration.file_types or (declaration.media and source.file_type in declaration.file_types):
        return
    if (actual := source.type_by_content()) and actual not in declaration.file_types:
        raise InvalidValueError(
            f"The database holds {declaration.label}, but {source.path} is {filetypes.NOUNS[actual]}. "
            "Use another database for it."
        )
