"""Hashes as rows of numbers: in .npy files, and in the cells of JSON and Parquet."""

import math
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import InvalidValueError
from fpdb.ingest.lists.base import RowFault
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

SAMPLE_VALUES = 1 << 20

Array = NDArray[Any]


def load(source: Source) -> Array:
    """The array, mapped rather than read. Nothing in the file is unpickled."""
    with source.open_seekable() as file:
        try:
            first_version = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
            )
            shape, fortran_order, dtype = read(file)
        except Exception:  # numpy evaluates the header as Python, which can fail in many ways
            raise InvalidValueError(
                f"{source.title} is not a .npy array. Write it with numpy.save."
            ) from None
        if dtype.kind not in "biuf" or len(shape) not in (1, 2, 3) or min(shape) < 0 or max(shape) > 2**48:
            raise InvalidValueError(
                f"{source.title} holds {dtype} of shape {shape}. Save rows of numbers or booleans."
            )
        shape = tuple(map(int, shape))
        if os.fstat(file.fileno()).st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise InvalidValueError(f"{source.title} is cut off. Copy or save it again.")
        if not math.prod(shape):
            return np.zeros((0, min(shape[-1], 1 << 16)), dtype)
        return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran_order else "C")


def _sample(array: Array) -> Array:
    return array[: max(1, SAMPLE_VALUES // max(1, math.prod(array.shape[1:])))]


def _only_signs(array: Array) -> bool:
    sample = _sample(array)
    return array.dtype.kind in "iu" and bool(sample.size) and sample.min() >= -1 and sample.max() <= 1


def in_rows(array: Array, bits: int | None) -> Array:
    """A column of wide integers holds a hash in each. Any other single row is one hash."""
    if array.ndim > 1:
        return array
    one_hash = _only_signs(array) and bits in (None, len(array))
    return (
        array[:, None] if array.dtype.kind in "iu" and array.itemsize > 1 and not one_hash else array[None, :]
    )


def of_cells(cells: list[Any], options: ReadOptions) -> Array:
    """Lists of numbers as the array that they were written from."""
    for row, cell in enumerate(cells):
        if (
            type(cell) is not list
            or len(cell) != len(cells[0])
            or not set(map(type, cell)) <= {bool, int, float}
        ):
            raise RowFault(
                row, "the hashes of this column are lists of equally many numbers, and this is not."
            )
    array = np.array(cells)
    if array.dtype.kind == "O":
        raise RowFault(0, "these numbers are too large for bits, bytes or features.")
    if array.dtype.kind in "iu" and array.size:
        if options.spelling == "int8" and array.min() >= -128 and array.max() < 128:
            return array.astype(np.int8)
        if array.min() >= 0 and array.max() < 256:
            return array.astype(np.uint8)
    return array


class ArrayForm:
    """Rows read as packed words, as single bits, or as features whose signs are the bits."""

    def __init__(self, source: Source, array: Array, bits: int | None, options: ReadOptions) -> None:
        self._options, sample = options, _sample(array)
        width, is_whole = math.prod(array.shape[1:]), array.dtype.kind in "iu"
        self._offset = options.spelling == "int8"
        if self._offset and array.dtype != np.int8:
            raise InvalidValueError(
                f"{source.title} holds {array.dtype}. Leave out {options.spelled('spelling')}."
            )
        one_per_bit = width == bits if bits else _only_signs(array) and width >= 8 and bool(sample.any())
        self._packed = self._offset or (is_whole and not one_per_bit)
        self._features = array.dtype.kind == "f"
        self._shape = array.shape[1:]
        self.bits = width * array.itemsize * 8 if self._packed else width
        if self._packed and array.dtype.kind == "i" and width > 1 and not self._offset:
            raise InvalidValueError(
                f"{source.title} holds {array.dtype}, which could be packed bits or features. Save packed "
                'bits as unsigned integers, and features as floats. For the precision "binary" of '
                f"sentence-transformers, give {options.spelled('spelling', 'int8')}."
            )
        if bits and len(array) and self.bits != (-(-bits // 8) * 8 if self._packed else bits):
            raise InvalidValueError(
                f"{source.title} has {self.bits:,} bits a row, but the database holds {bits:,}. "
                "A database holds one length."
            )
        self.bits = bits or self.bits
        if self._features and sample.size and sample.min() >= 0 and not np.isin(sample, (0, 1)).all():
            source.warnings["features"] = (
                f"The features in {source.title} are all positive or zero, so their signs tell the rows "
                "apart poorly or not at all. Subtract each column's median first."
            )

    def __str__(self) -> str:
        if self._packed:
            return "as packed words"
        return "as the signs of features" if self._features else "as single bits"

    def decode(self, chunk: Array) -> tuple[Array, Array | None]:
        """Packed rows, and their reliabilities if the array holds features."""
        if chunk.shape[1:] != self._shape or (
            self._packed and chunk.itemsize * math.prod(self._shape) != -(-self.bits // 8)
        ):
            raise RowFault(0, "from about here on, the lists of numbers are unlike the first ones.")
        chunk = np.asarray(chunk).reshape(len(chunk), -1)
        if self._packed:
            # The most significant byte comes first, as when the number is written in hex.
            packed = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder(">")).view(np.uint8)
            return packed ^ np.uint8(128) if self._offset else packed, None
        features = chunk.dtype.kind == "f"
        faulty = np.isnan(chunk) if features else (chunk > 1) | (chunk.astype(np.int64) < -1)
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise RowFault(int(row), f"{chunk[row, column]} is not a bit.")
        return np.packbits(chunk > 0, axis=1), np.abs(chunk) if features and (chunk < 0).any() else None
