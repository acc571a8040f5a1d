"""Where the blocks of a state's segments come from: LMDB, or memory."""

import threading

import numpy as np

from fpdb._kernels.store import BLOCK_PAYLOAD, BLOCK_SLACK
from fpdb.errors import DamagedError
from fpdb.store import blocks, files, parts
from fpdb.store.rows import Bytes, Rows
from fpdb.store.segment import Batch, fingerprint_parts, name_table
from fpdb.store.sharing import ReadTransaction, Records
from fpdb.store.state import State


def place_of(part: int) -> tuple[int, int]:
    """The named database that holds a part, and the part's number in the keys there."""
    if part < parts.FIRST_TABLE:
        return files.ITEMS, part
    return files.FIRST_TABLE + part - parts.FIRST_TABLE, 0


class Source:
    """Segments are known by their index in the state."""

    def __init__(self, reading: Records, state: State) -> None:
        self._reading, self._state = reading, state
        self._deriving = threading.Lock()

    def damage(self, index: int, part: int) -> DamagedError:
        return DamagedError(
            f"{self._reading.path} is damaged: the {parts.describe(part)} of segment "
            f"{self._state.segments[index].id} cannot be read. Run fpdb check --repair."
        )

    def block(self, index: int, part: int, number: int) -> tuple[int, memoryview, bool]:
        """The part's size, a block's payload with its slack, and whether that is a copy, to be kept alive."""
        if (data := self._in_memory(index, part)) is not None:
            payload = data[number * BLOCK_PAYLOAD :][:BLOCK_PAYLOAD]
            return len(data), memoryview(payload.tobytes() + bytes(BLOCK_SLACK)), True
        size, block = self._stored_block(index, part, number)
        if len(block) < self._reading.page_size:  # it may lie in a page that a commit will move
            return size, memoryview(bytes(block)), True
        return size, block, False

    def glance(self, index: int, part: int, starts: list[int], size: int) -> list[bytes | None]:
        """So many bytes from each of some places of a stored part, read together and WITHOUT their checksums.

        This reads a page for each in place of a block. None stands where the bytes cannot be had this way.
        """
        assert isinstance(self._reading, ReadTransaction)
        database, stored_as = place_of(part)
        segment, extents = self._state.segments[index], []
        for start in starts:
            number, offset = divmod(start, BLOCK_PAYLOAD)
            block = self._reading.locate(database, blocks.block_key(segment.id, stored_as, number))
            fits = offset + size <= BLOCK_PAYLOAD and part not in segment.cache.in_memory
            extents.append(
                extent := block.piece(blocks.PAYLOAD_START + offset, size) if block and fits else None
            )
            if extent:
                extent.request()
        return [extent.read() if extent else None for extent in extents]

    def part(self, index: int, part: int) -> Bytes:
        """A copy of a whole part."""
        if (data := self._in_memory(index, part)) is not None:
            return data
        first = self._stored_block(index, part, 0)
        size, pieces = first[0], []
        for number, start in enumerate(range(0, size, BLOCK_PAYLOAD)):
            stated, block = self._stored_block(index, part, number) if number else first
            pieces.append(block[:-BLOCK_SLACK])
            if stated != size or len(pieces[-1]) != min(size - start, BLOCK_PAYLOAD):
                raise self.damage(index, part)
        return np.frombuffer(b"".join(pieces), np.uint8)

    def column(self, index: int, part: int) -> Rows:
        """All rows, dead ones too."""
        rows = parts.unpack_column(self.part(index, part), self._state.segments[index].rows)
        if rows is None:
            raise self.damage(index, part)
        return rows

    def batch(self, index: int) -> Batch:
        """The live items of a segment."""
        columns = (self.column(index, part) for part in parts.COLUMNS)
        return Batch(*columns).where(self._state.segments[index].alive())

    def _stored_block(self, index: int, part: int, number: int) -> tuple[int, memoryview]:
        database, stored_as = place_of(part)
        key = blocks.block_key(self._state.segments[index].id, stored_as, number)
        if (block := blocks.opened(key, self._reading.get(database, key))) is None:
            raise self.damage(index, part)
        return block

    def _in_memory(self, index: int, part: int) -> Bytes | None:
        segment = self._state.segments[index]
        in_memory = segment.cache.in_memory
        if not segment.indexed and part > parts.FINGERPRINTS:
            with self._deriving:
                if part == parts.NAME_TABLE and part not in in_memory:
                    in_memory[part] = name_table(self.column(index, parts.NAMES))
                elif part not in in_memory:
                    in_memory.update(
                        fingerprint_parts(self._state.scheme, self.column(index, parts.FINGERPRINTS))
                    )
        return in_memory.get(part)
