"""The export format: msgpack objects, one after another.

header      {"format": "fpdb export", "version": 2, "items": n, "kind", "extractor", "settings"}
n items     [name, metadata, fingerprint], earliest first
checksum    a binary of 4 bytes: the CRC-32, little-endian, of every byte before those 4
"""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import msgpack

from fpdb import kinds
from fpdb.arguments import PathLike, absolute, whole_number
from fpdb.errors import DamagedError, Error, InvalidTypeError, MissingFileError
from fpdb.kinds.base import Kind
from fpdb.maintenance.merging import Incoming
from fpdb.store import Batch, Progress, Rows, files, records
from fpdb.store.state import FORMAT_VERSION
from fpdb.store.writer import MAX_FINGERPRINT_BYTES

FORMAT = "fpdb export"

_MAX_HEADER_BYTES = 1 << 24
_BATCH_ROWS, _BATCH_BYTES = 1 << 14, 1 << 23
_READ_BYTES = 1 << 16
_THREE_FIELDS, _NO_METADATA, _FOUR_BYTES = b"\x93", b"\x80", b"\xc4\x04"
_RESIDUE = 0x2144DF1C  # the CRC-32 of any bytes that end in their own


def export(incoming: Incoming, target: PathLike | BinaryIO, progress: Progress) -> int:
    with _opened_to_write(target) as file:
        checksum = 0
        for piece in _pieces(incoming, progress):
            _write_all(file, piece)
            checksum = zlib.crc32(piece, checksum)
        _write_all(file, checksum.to_bytes(4, "little"))
    return incoming.items


def _pieces(incoming: Incoming, progress: Progress) -> Iterator[bytes]:
    pack, done = msgpack.Packer().pack, 0
    header = {"format": FORMAT, "version": FORMAT_VERSION, "items": incoming.items}
    yield pack(header | incoming.kind._header())
    progress(done, incoming.items)
    for batch in incoming.batches:
        yield b"".join(
            _THREE_FIELDS + name + (metadata or _NO_METADATA) + pack(fingerprint)
            for name, metadata, fingerprint in batch
        )
        done += len(batch)
        progress(done, incoming.items)
    yield _FOUR_BYTES


def _write_all(file: BinaryIO, data: bytes) -> None:
    """An unbuffered file may take only a part."""
    while data and (written := file.write(data)) is not None:
        data = data[written:]


@contextmanager
def _opened_to_write(target: Any) -> Iterator[BinaryIO]:
    if hasattr(target, "write"):
        try:
            target.write(b"")
        except (TypeError, ValueError, OSError):
            raise InvalidTypeError("An export needs a path, or a file that is open as 'wb'.") from None
        with files.explaining(_title(target)):
            yield target
    else:
        with files.new_file(absolute(target)) as name, open(name, "xb") as file:
            yield file


@contextmanager
def opened(source: Any) -> Iterator[Incoming]:
    """An export's items. Its checksum is checked after the last batch, so commit only then."""
    if hasattr(source, "read"):
        yield _Parser(source, _title(source)).incoming()
        return
    path = absolute(source)
    if not os.path.exists(path):
        raise MissingFileError(f"There is no file {path}.")
    with files.explaining(path), open(path, "rb") as file:
        yield _Parser(file, path).incoming()


def _title(file: object) -> str:
    name = getattr(file, "name", None)
    return name if isinstance(name, str) else "the stream"


class _Parser:
    """It finds where an object ends before it builds it, so a false length cannot make it allocate."""

    def __init__(self, file: BinaryIO, title: str) -> None:
        self._file, self._title = file, title
        self._unpacker = msgpack.Unpacker(self, read_size=_READ_BYTES, max_buffer_size=(1 << 31) - 1)
        self._window = bytearray()  # what was read from `_position` on
        self._position = self._limit = self._checksum = 0

    def read(self, size: int) -> bytes:
        """For the unpacker."""
        if len(self._window) > self._limit:
            raise ValueError(f"an entry is longer than {self._limit:,} bytes")
        try:
            with files.explaining(self._title):
                data = self._file.read(size)
        except ValueError:
            data = None
        if not isinstance(data, bytes):
            raise InvalidTypeError("An import needs a path, or a file that is open as 'rb'.")
        self._window += data
        self._checksum = zlib.crc32(data, self._checksum)
        return data

    def _next(self, limit: int, array_header: bool = False) -> bytes:
        self._limit = limit + 5  # with the object's type and length
        if not array_header:
            self._unpacker.skip()
        elif self._unpacker.read_array_header() != 3:
            raise ValueError("it is not [name, metadata, fingerprint]")
        size = self._unpacker.tell() - self._position
        data = bytes(self._window[:size])
        del self._window[:size]
        self._position += size
        return data

    @contextmanager
    def _blaming(self, what: str) -> Iterator[None]:
        try:
            yield
        except msgpack.OutOfData:
            raise DamagedError(f"The export in {self._title} is cut short. Export it again.") from None
        except (ValueError, KeyError, TypeError, MemoryError, msgpack.UnpackException) as error:
            if isinstance(error, InvalidTypeError):
                raise
            cause = str(error).rstrip(".") or "it is malformed"
            raise DamagedError(
                f"Cannot import {self._title}: {what}, near byte {self._position:,}, is unsound ({cause})."
            ) from None

    def incoming(self) -> Incoming:
        try:
            header = msgpack.unpackb(self._next(_MAX_HEADER_BYTES), use_list=False, max_array_len=1 << 16)
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            if isinstance(error, Error):
                raise
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise DamagedError(f"Cannot import {self._title}: it is not an export of fpdb.")
        if header.get("version") not in range(1, FORMAT_VERSION + 1):
            raise DamagedError(
                f"The export in {self._title} has version {header.get('version')!r}, but this fpdb reads "
                f"1 to {FORMAT_VERSION}. Upgrade fpdb."
            )
        with self._blaming("the header"):
            kind, count = kinds.from_header(header), whole_number("items", header["items"], 0)
        return Incoming(self._title, kind, count, self._batches(kind, count))

    def _batches(self, kind: Kind, count: int) -> Iterator[Batch]:
        while count:
            items: list[tuple[Any, bytes, bytes]] = []
            start = self._position
            with self._blaming("an item"):
                while count and len(items) < _BATCH_ROWS and self._position - start < _BATCH_BYTES:
                    items.append(self._item(kind))
                    count -= 1
                names, metadata, fingerprints = zip(*items, strict=True)
                batch = Batch(records.pack_names(names), Rows.of(metadata), Rows.of(fingerprints))
            yield batch
        with self._blaming("the end"):
            ended = self._next(4)[:2] == _FOUR_BYTES and not self._window and not self.read(1)
        if not ended or self._checksum != _RESIDUE:
            raise DamagedError(f"The export in {self._title} fails its checksum. Export it again.")

    def _item(self, kind: Kind) -> tuple[Any, bytes, bytes]:
        self._next(0, array_header=True)
        name = records.unpack_name(self._next(records.MAX_NAME_BYTES))
        packed = self._next(records.MAX_METADATA_BYTES)
        metadata = b"" if packed == _NO_METADATA else records.pack_metadata(records.unpack_metadata(packed))
        fingerprint = msgpack.unpackb(self._next(MAX_FINGERPRINT_BYTES), max_array_len=0, max_map_len=0)
        if not isinstance(fingerprint, bytes):
            raise ValueError("its fingerprint is not a binary")
        kind._check_fingerprint(fingerprint)
        return name, metadata, fingerprint
