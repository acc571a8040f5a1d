"""Lists of fingerprints and tokens, read in batches. A fault is an error that names the file and the line."""

from __future__ import annotations

import contextlib
import itertools
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdb.errors import InvalidValueError
from fpdb.ingest.lists import arrays, hexes, records, tables, text
from fpdb.ingest.lists.base import Batch, Entry, Reading, fault, row_prefix, title
from fpdb.ingest.lists.text import read_shingles

if TYPE_CHECKING:
    from fpdb.kinds.base import Kind
    from fpdb.results import Name

__all__ = [
    "Batch",
    "Reading",
    "guess_kind",
    "holds_tokens",
    "length_in",
    "literal",
    "read",
    "read_shingles",
    "title",
]

BATCH_ROWS = 1 << 14
QUERY_ROWS = 1 << 10
BATCH_SIZE = 1 << 20  # digits or tokens
SAMPLE_ENTRIES = 100


def read(path: str, kind: Kind, reading: Reading, *, queries: bool = False) -> Iterator[Batch]:
    """The entries of a list. Only `queries` come with reliabilities."""
    bits: int | None = getattr(kind, "bits", None)
    rows = QUERY_ROWS if queries else BATCH_ROWS
    prefix = row_prefix(path, queries)
    if bits is None:
        batches = _batches(path, records.entries(path, reading, tokens=True), rows, prefix)
    elif arrays.is_array(path):
        batches = _array_batches(path, reading, bits, min(rows, 64 * BATCH_SIZE // bits), prefix)
    else:
        batches = _batches(path, _checked(path, _hex_entries(path, reading, bits), bits), rows, prefix)
    return _with_scores(path, batches, reading.reliability, bits) if reading.reliability and bits else batches


def literal(argument: str, kind: Kind) -> list[Batch]:
    """A fingerprint given in place of a path."""
    bits, digits = getattr(kind, "bits", None), hexes.digits_of(argument)
    if bits is None or digits is None or os.path.lexists(argument):
        return []
    if len(digits) not in hexes.lengths_for(bits):
        raise InvalidValueError(f"No file is called {argument}, and {hexes.objection(argument, bits)}")
    return [Batch(argument, [argument], [digits])]


def length_in(paths: Iterable[str], reading: Reading) -> int:
    """The bits of the fingerprints in the first list that has any: of most, since the first may be faulty."""
    refusal = None
    for path in paths:
        try:
            if arrays.is_array(path):
                return arrays.Fingerprints(path, None).bits
            sample = _sample(path, reading)
            if lengths := Counter(
                len(digits) for entry in sample if (digits := hexes.digits_of(entry.value))
            ):
                return 4 * max(lengths, key=lambda length: (lengths[length], length))
            if sample:
                raise fault(path, sample[0].line, hexes.objection(sample[0].value, 64))
            raise InvalidValueError(f"{title(path)} has no fingerprints. For an empty database, give --bits.")
        except InvalidValueError as error:
            refusal = refusal or error
    raise refusal or InvalidValueError("Found no fingerprints to take their length from. Give --bits.")


def guess_kind(path: str, sort: str | None, reading: Reading) -> str | None:
    """Whether a file holds bits or sets."""
    if arrays.is_array(path):
        return "bits"
    if sort == "records" or records.begins_like_json(path, reading):
        with contextlib.nullcontext() if sort == "records" else contextlib.suppress(InvalidValueError):
            return "sets" if holds_tokens(path, reading) else "bits"
    with contextlib.suppress(InvalidValueError):
        cells = [entry.value for entry in _sample(path, reading)]
        shortest = 8 if sort == "text" else 2  # prose has numbers and words like "face" too
        if 2 * sum(len(cell) >= shortest and hexes.resembles_hash(cell) for cell in cells) > len(cells):
            return "bits"
    return "sets" if sort == "text" else None


def holds_tokens(path: str, reading: Reading) -> bool:
    with contextlib.suppress(InvalidValueError):
        if records.begins_like_json(path, reading):
            record = next(records.parse(path, reading))[1]
            chosen = record.get(reading.value_column) if isinstance(record, dict) else None
            return records.has_tokens(record) if chosen is None else not hexes.digits_of(str(chosen))
    return False


def _sample(path: str, reading: Reading) -> list[Entry]:
    with warnings.catch_warnings(action="ignore"):
        return list(itertools.islice(_hex_entries(path, reading, None), SAMPLE_ENTRIES))


def _hex_entries(path: str, reading: Reading, bits: int | None) -> Iterator[Entry]:
    if path.lower().endswith((".json", ".jsonl", ".ndjson")) or records.begins_like_json(path, reading):
        return records.entries(path, reading, tokens=False)
    return tables.entries(path, reading, bits)


def _checked(path: str, entries: Iterable[Entry], bits: int) -> Iterator[Entry]:
    lengths = hexes.lengths_for(bits)
    for entry in entries:
        digits = hexes.digits_of(entry.value)
        if digits is None or len(digits) not in lengths:
            raise fault(path, entry.line, hexes.objection(entry.value, bits))
        if entry.reliability is not None and len(entry.reliability) != bits:
            raise fault(
                path, entry.line, f"it has {len(entry.reliability):,} reliabilities for {bits:,} bits."
            )
        yield entry if len(digits) == len(entry.value) else entry._replace(value=digits)


def _batches(path: str, entries: Iterable[Entry], rows: int, prefix: str) -> Iterator[Batch]:
    places = itertools.count()
    for scored, run in itertools.groupby(entries, lambda entry: entry.reliability is not None):
        while chunk := _take(run, rows):
            lines, names, values, metadata, scores = map(list, zip(*chunk, strict=True))
            names = [
                f"{prefix}{place}" if name is None else name
                for name, place in zip(names, places, strict=False)
            ]
            yield Batch(
                path, names, values, metadata if any(metadata) else None, scores if scored else None, lines
            )


def _take(entries: Iterator[Entry], rows: int) -> list[Entry]:
    chunk, size = [], 0
    for entry in entries:
        chunk.append(entry)
        size += len(entry.value)
        if len(chunk) == rows or size >= BATCH_SIZE:
            break
    return chunk


def _array_batches(path: str, reading: Reading, bits: int, rows: int, prefix: str) -> Iterator[Batch]:
    fingerprints = arrays.Fingerprints(path, bits)
    total = len(fingerprints.array)
    names: Iterator[Name] = (f"{prefix}{row}" for row in range(total))
    if reading.names:
        names = filter(None, map(str.strip, text.lines(reading.names, reading.encoding)))
    mismatch = InvalidValueError(
        f"{reading.names} must have a name for each of the {total:,} rows of {title(path)}."
    )
    for values, scores in fingerprints.chunks(rows):
        chunk = list(itertools.islice(names, len(values)))
        if len(chunk) < len(values):
            raise mismatch
        yield Batch(path, chunk, values, reliability=scores)
    if next(names, None) is not None:
        raise mismatch


def _with_scores(path: str, batches: Iterable[Batch], scores_path: str, bits: int) -> Iterator[Batch]:
    scores: Any = np.atleast_2d(arrays.load(scores_path))
    mismatch = InvalidValueError(
        f"{scores_path} has shape {scores.shape}, but each query in {title(path)} needs {bits:,} scores."
    )
    for batch in batches:
        batch.reliability, scores = np.asarray(scores[: len(batch.names)]), scores[len(batch.names) :]
        if batch.reliability.shape != (len(batch.names), bits):
            raise mismatch
        yield batch
    if len(scores):
        raise mismatch
