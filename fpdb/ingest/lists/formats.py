"""Which format a list has, what it holds, and how long its hashes are."""

import contextlib
import json
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from fpdb.errors import InvalidValueError
from fpdb.ingest import documents, filetypes, text
from fpdb.ingest.lists import arrays, columns, headings, jsons, spellings
from fpdb.ingest.lists.base import Columns, NotAListError, RowFault, Table
from fpdb.ingest.lists.delimited import Delimited, Lines
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

ANYTHING = ("hashes", "texts", "tokens")

Decoder = spellings.Spelling | arrays.ArrayForm


def is_array(source: Source) -> bool:
    return source.start(6) == b"\x93NUMPY" or filetypes.suffix_of(source.path) in (".npy", ".npz")


def table_of(source: Source, options: ReadOptions, wanted: Collection[str]) -> Table:
    if source.table is None:
        source.table = _opened(source, options, wanted)
    table: Table = source.table
    return table


def _opened(source: Source, options: ReadOptions, wanted: Collection[str]) -> Table:
    start, suffix = source.start(8), filetypes.suffix_of(source.path)
    if start.startswith((b"PAR1\x15", b"PK\3\4")) or suffix in (".parquet", ".pq", ".xlsx", ".xlsm"):
        from fpdb.ingest.lists.binary import Parquet, Workbook

        is_parquet = start.startswith(b"PAR1") or suffix in (".parquet", ".pq")
        return Parquet(source, options) if is_parquet else Workbook(source, options)
    beginning = next(text.chunks(source, options), (1, ""))[1][:4096]
    documents.refuse_chromaprint(source, beginning)
    if options.lines and "texts" in wanted:
        return Lines(source, options)
    if source.file_type == "records" or jsons.begins_like_json(beginning):
        return jsons.Json(source, options, may_be_hashes="hashes" in wanted)
    return Delimited(source, options)


def columns_of(
    table: Table, wanted: Collection[str], bits: int | None = None, unique: bool = True
) -> Columns:
    if isinstance(table, Lines):
        return Columns("texts", headings.VALUES, None)
    chosen = columns.choose(table, wanted, bits, unique=unique)
    first = next(filter(None, table.sample[chosen.value]), None)
    if isinstance(first, str):
        documents.refuse_chromaprint(table.source, first)
    return chosen


def is_empty(table: Table) -> bool:
    return not table.sample_lines and not isinstance(table, Lines)


def decoder_of(table: Table, column: str, bits: int | None) -> Decoder:
    cells = table.sample[column]
    try:
        if isinstance(cells[0], list):
            return arrays.ArrayForm(table.source, arrays.of_cells(cells, table.options), bits, table.options)
        return spellings.detect(cells, bits, table.options)
    except RowFault as fault:
        raise table.fault(table.sample_lines[fault.row], fault.cause) from None


def content_of(source: Source, options: ReadOptions, is_text: bool = False) -> str:
    """One of `ANYTHING`. A file that `is_text` is one text unless it is plainly a list of hashes."""
    if source.file_type == "document" or documents.is_document(source):
        return "texts"
    if is_array(source):
        return "hashes"
    if options.lines:
        return "texts"
    if not is_text or options.value_column or options.spelling:
        if not (table := table_of(source, options, ANYTHING)).sample:
            raise NotAListError(f"{source.title} has no rows.")
        return columns_of(table, ANYTHING).content
    try:
        table = table_of(source, options, ANYTHING)
    except InvalidValueError:  # reading it as a text will say what is wrong, if anything
        return "texts"
    if any(
        _is_plainly_hashes(heading if table.headed else "", cells) for heading, cells in table.sample.items()
    ):
        with contextlib.suppress(NotAListError):
            return columns_of(table, ANYTHING).content
    return "texts"


def _is_plainly_hashes(heading: str, cells: Sequence[Any]) -> bool:
    """Prose has numbers and words like "face" too."""
    is_headed = headings.hash_rank(heading) not in (None, headings.MAYBE_HASH)
    texts = [each for each in map(str, cells) if is_headed or len(each) >= columns.LONG_HASH]
    return 2 * sum(map(spellings.resembles_hash, texts)) > len(cells)


def announces_itself(source: Source, options: ReadOptions) -> bool:
    """Whether a pipe, or a file whose suffix does not say so, is a list and not one text."""
    try:
        if source.start(4) == b"PAR1":
            return True
        beginning = next(text.chunks(source, options), (1, ""))[1].lstrip()
    except InvalidValueError:  # reading it as a text will say what is wrong
        return False
    line = next(iter(text.split_lines(beginning)), "")
    if not jsons.begins_like_json(beginning):
        cells = re.split("[\t,;|]", line[:4096])
        is_header = len(cells) > 1 and all(
            len(cell.split()) <= 2 and cell == cell.lstrip() for cell in cells[:-1]
        )
        return is_header and any(headings.text_rank(cell) is not None for cell in cells)
    with contextlib.suppress(ValueError, RecursionError):
        if source.is_pipe and json.loads(line):
            return True
    with contextlib.suppress(InvalidValueError):
        return bool(columns_of(table_of(source, options, ANYTHING[1:]), ANYTHING[1:]))
    return False


def bits_in(sources: Iterable[Source], options: ReadOptions) -> int:
    """The length of the hashes in the first list that has any."""
    refusal = None
    for source in sources:
        try:
            if is_array(source):
                return arrays.ArrayForm(source, arrays.in_rows(arrays.load(source), None), None, options).bits
            if is_empty(table := table_of(source, options, ["hashes"])):
                raise InvalidValueError(
                    f"{source.title} has no hashes. For an empty database, give {options.spelled('bits')}."
                )
            return decoder_of(table, columns_of(table, ["hashes"]).value, None).bits
        except InvalidValueError as error:
            if refusal is None or isinstance(refusal, NotAListError):
                refusal = error.with_traceback(None)  # whose frames would keep an array mapped
    raise refusal or InvalidValueError(
        f"Found no hashes to take their length from. Give {options.spelled('bits')}."
    )
