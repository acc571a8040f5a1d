"""The public calls of ingestion. They import the rest of the package when they are first used."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast

from fpdb.arguments import MAX_THREADS, PathLike, absolute, whole_number
from fpdb.errors import InvalidTypeError

if TYPE_CHECKING:
    from fpdb.ingest.adding import Remote
    from fpdb.kinds.base import Kind
    from fpdb.protocols import AnyDatabase, Progress
    from fpdb.results import Metadata, Name


@dataclass(slots=True, kw_only=True)
class Summary:
    """What `add_files` did.

    Attributes:
        added: Items that are new.
        replaced: Items that took the place of one with the same name.
        unchanged: Files that were not read, because they are stored as they are.
        pruned: Items that were removed, because their files are gone.
        skipped: Files in folders that the kind does not read, and rows of lists whose text is empty.
        failed: Files and folders that could not be read.
        errors: A message for each failure, which names the file and the cause.
        notes: What was decided along the way, such as the columns of each list and the skipped suffixes.
    """

    added: int = 0
    replaced: int = 0
    unchanged: int = 0
    pruned: int = 0
    skipped: int = 0
    failed: int = 0
    errors: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list, repr=False)


class AddsFiles:
    """The part of embedded and sharded databases that reads files."""

    def add_files(
        self,
        paths: PathLike | Iterable[PathLike],
        include: str | Iterable[str] | None = None,
        exclude: str | Iterable[str] | None = None,
        prune: bool = False,
        jobs: int | None = None,
        progress: Progress | None = None,
        *,
        force: bool = False,
        metadata: Mapping[Any, Any] | None = None,
        **options: Any,
    ) -> Summary:
        """Add files, folders and lists, as `fpdb add` does.

        A file is named by its absolute path, and is read only if it has changed, so a second call resumes or
        catches up. Files are committed every few seconds, and a list whole or not at all. Several files are
        decoded in worker processes that never import your main module, so the call is safe among threads, in
        a notebook and in a script without a main guard.

        Args:
            paths: A file or a folder, or several.
            include: Shell patterns such as "*.flac". If given, only the files and folders that match count.
            exclude: Shell patterns for files and folders to leave out.
            prune: Also remove the items below these folders whose files are gone.
            jobs: The cores to use; all by default.
            progress: Called with (done, total) in files and rows. The total of a list is an estimate.
            force: Read unchanged files again too.
            metadata: Entries to give every item.
            **options: For lists and texts, those of `read_list`. For sound, `audio_track` and `raw`, which
                are the `track` and `raw` of `AudioFile`.

        Returns:
            The counts. A file that cannot be read is reported there, and the others go in.

        Raises:
            InvalidTypeError: An argument has the wrong type, or an option is unknown.
            InvalidValueError: An argument is out of its range.
            ReadOnlyError: The database is open for reading.
        """
        from fpdb.ingest.adding import Adder, Relay, Target
        from fpdb.ingest.inputs import Inputs
        from fpdb.ingest.options import ReadOptions
        from fpdb.store.records import pack_metadata

        pack_metadata(metadata)  # If it cannot be stored, that is no fault of any file.
        jobs = jobs if jobs is None else whole_number("jobs", jobs, 1, MAX_THREADS)
        db = cast("AnyDatabase", self)
        with db._changes():  # fail before the work if the database cannot be written
            pass
        patterns = _patterns("include", include), _patterns("exclude", exclude)
        relay, target = Relay(progress), Target(str(db.path), db.kind, db, remote=self._remote())
        with Inputs(_paths("paths", paths), ReadOptions.checked(options), relay, *patterns) as inputs:
            Adder(target, inputs, relay.summary, metadata or {}, jobs).run(force=force, prune=prune)
        return relay.summary

    def _remote(self) -> Remote | None:
        """What extracts fingerprints in place of this machine's cores."""
        return None


def read_list(
    path: PathLike,
    kind: Kind | None = None,
    *,
    name_column: str | int | None = None,
    value_column: str | int | None = None,
    spelling: str | None = None,
    lines: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    names: PathLike | None = None,
) -> Iterator[tuple[Name, Any, Metadata]]:
    """Read a list of hashes, texts or tokens as `fpdb add` does, in bounded memory.

    What the options leave open is decided from the headings and the first rows.

    Args:
        path: A file of CSV, TSV, plain lines, JSON, JSON Lines, Parquet, xlsx or npy, compressed or not.
        kind: The kind that the values are for, such as `Bits(64)`.
        name_column: Where the names are: a heading, a JSON key, or a column's number from 1.
        value_column: Where the hashes, texts or tokens are, in the same forms.
        spelling: How hashes are written: "hex", "decimal", "binary", "base64" or "int8".
        lines: Take each line for a text of its own.
        sheet: The title of the workbook's sheet to read.
        encoding: The code page of text that is not Unicode, such as "cp1251".
        names: A file with a name on a line for each row of an array.

    Returns:
        The name, value and metadata of each row, as `add` takes them. A hash comes as bytes, and a text as
        its `shingles`. Rows that are left out or renamed are reported in a warning.

    Raises:
        InvalidValueError: A row is faulty, or the file can be read in two ways. The message says where.
        InvalidTypeError: An option has the wrong type, or the kind reads no lists.
        MissingFileError: There is no such file.
        MissingExtraError: The format needs an optional dependency.
    """
    from fpdb.ingest import lists
    from fpdb.ingest.options import ReadOptions

    options = {
        "name_column": name_column,
        "value_column": value_column,
        "spelling": spelling,
        "lines": lines,
        "sheet": sheet,
        "encoding": encoding,
        "names": names,
    }
    return lists.entries(_path(path), kind, ReadOptions.checked(options))


def _path(given: PathLike) -> str:
    """As it was given, which is how messages should name it."""
    absolute(given)  # refuses what is no path
    return os.fsdecode(given)


def _paths(what: str, given: Any) -> list[str]:
    if isinstance(given, str | bytes | os.PathLike):
        return [_path(given)]
    if not isinstance(given, Iterable):
        raise InvalidTypeError(f"{what} must be a str, a Path or a list of them, not {type(given).__name__}.")
    return list(map(_path, given))


def _patterns(what: str, given: Any) -> list[str]:
    return [] if given is None else _paths(what, given)
