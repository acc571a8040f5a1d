"""What a path stands for in a database of a given kind: one value, or a list of them."""

from __future__ import annotations

import contextlib
import importlib
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fpdb.cli import files
from fpdb.errors import InvalidValueError, MissingFileError

if TYPE_CHECKING:
    from fpdb.results import Name

FACTS = {
    "audio": ("title", "artist", "album", "duration"),
    "covers": ("title", "artist", "album", "duration"),
    "images": ("width", "height"),
}
"""The metadata that files give of themselves."""
STAMP = ("size", "mtime_ns")
"""The metadata by which `add` knows that a file is unchanged."""

_DECODERS = {"audio": ("av", "soxr"), "covers": ("av", "soxr"), "images": ("PIL.Image",)}
_SORT_NAMES = {"audio": "audio", "video": "a video", "image": "an image", "array": "an array"}
_OTHER_DATABASE = {"audio": "music", "video": "music", "image": "pictures", "array": "hashes"}


def gather(paths: Sequence[str], label: str, fail: Callable[[str], None]) -> list[str]:
    """The files to read. Before many, the decoders are loaded once for all the workers to inherit."""
    found = list(files.expand(paths, files.SORTS[label], fail))
    if len(found) > 1:
        for module in _DECODERS.get(label, ()):
            importlib.import_module(module)
    return found


def is_list(path: str, label: str, reading: Mapping[str, str]) -> bool:
    if label != "sets":
        return label == "bits"
    if path == files.STDIN:
        from fpdb.ingest import lists

        return lists.holds_tokens(path, lists.Reading(**reading))
    return files.sort_of(path) == "records" or path.lower().endswith(".json")


def value_of(path: str, label: str, database: str, reading: Mapping[str, str]) -> Any:
    """What to hand the library for a file that is one item."""
    check(path, label, database)
    if label == "sets":
        from fpdb.ingest import lists

        return lists.read_shingles(path, lists.Reading(**reading))
    return sys.stdin.buffer if path == files.STDIN else path


def check(path: str, label: str, database: str) -> None:
    """Refuse a file that is missing, or plainly belongs in another kind of database."""
    if path == files.STDIN:
        if sys.stdin is None or (sys.stdin.isatty() and label in FACTS):
            raise InvalidValueError("Nothing is piped to standard input. Give a file in place of -.")
        return
    if files.is_gone(path):
        raise MissingFileError(f"{path} does not exist. Check the path.")
    if label in FACTS and files.sort_of(path) in files.SORTS[label]:
        return
    sort = files.sort_by_content(path)
    if sort and sort not in files.SORTS[label]:
        raise InvalidValueError(
            f"{database} holds {label}, but {path} is {_SORT_NAMES[sort]}. "
            f"Use another database: fpdb add {_OTHER_DATABASE[sort]}.fpdb {path}"
        )


def guess_kind(paths: Iterable[str], reading: Mapping[str, str]) -> str | None:
    """The kind of database that these files call for."""
    counts: Counter[str | None] = Counter()
    lists_first = ("array", "table", "records", "text", None)
    first: dict[str | None, str] = {}
    for path in _existing(paths):
        sort = files.sort_of(path)
        counts[sort] += 1
        first.setdefault(sort, path)
    # Albums come with scans and photos with videos, but few folders of photos hold much audio.
    if counts["audio"] * 10 > counts["image"] or counts["video"] > counts["image"]:
        return "audio"
    if counts["image"]:
        return "images"
    for sort in lists_first:
        if sort in ("array", "table") and sort in first:
            return "bits"
        if sort in first:
            from fpdb.ingest import lists

            with contextlib.suppress(InvalidValueError, OSError):
                return lists.guess_kind(first[sort], sort, lists.Reading(**reading))
    return None


def _existing(paths: Iterable[str]) -> Iterator[str]:
    any_sort = set().union(*files.SORTS.values())
    for path in files.expand(paths, any_sort, lambda message: None):
        # An empty file, as a failed export leaves, says nothing of what it was to hold.
        if path == files.STDIN or (os.path.exists(path) and not _is_empty_text(path)):
            yield path


def _is_empty_text(path: str) -> bool:
    return files.sort_of(path) == "text" and not os.path.getsize(path)


def metadata_columns(label: str, metadata: Mapping[Any, Any]) -> dict[str, Any]:
    """A column for each of the kind's facts, and one for the rest."""
    facts = FACTS.get(label, ())
    hidden = (*facts, *STAMP) if STAMP[-1] in metadata else facts
    rest = {key: value for key, value in metadata.items() if key not in hidden}
    return {**{fact: metadata.get(fact) for fact in facts}, "metadata": rest}


def find_name(text: str, names: Container[Name]) -> Name | None:
    """The item that an argument means: by that name, by that path, or by that number."""
    number = [int(text)] if re.fullmatch(r"-?[0-9]{1,19}", text) and abs(int(text)) < 2**63 else []
    candidates: list[Name] = [text, os.path.abspath(text), *number] if text else []
    return next((name for name in candidates if name in names), None)
