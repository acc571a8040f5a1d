"""Fingerprints in .npy files, a row each."""

import math
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import InvalidValueError
from fpdb.ingest.lists import text
from fpdb.ingest.lists.base import title

SAMPLE_VALUES = 1 << 20

Array = NDArray[Any]


def is_array(path: str) -> bool:
    with text.open_bytes(path) as file:
        return file.read(6) == b"\x93NUMPY" or path.lower().endswith((".npy", ".npz"))


def load(path: str) -> Array:
    """The array, mapped rather than read. Nothing in the file is unpickled."""
    with text.open_bytes(path) as file:
        try:
            with warnings.catch_warnings(action="ignore"):
                first_version = np.lib.format.read_magic(file) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if first_version
                    else np.lib.format.read_array_header_2_0
                )
                shape, fortran_order, dtype = read(file)
        except Exception:  # numpy evaluates the header as Python, which can fail in many ways
            raise InvalidValueError(f"{title(path)} is not a .npy array. Write it with numpy.save.") from None
        if dtype.kind not in "biuf" or len(shape) not in (1, 2, 3) or min(shape) < 0 or max(shape) > 2**48:
            raise InvalidValueError(
                f"{title(path)} holds {dtype} of shape {shape}. Save rows of numbers or booleans."
            )
        shape = tuple(map(int, shape))
        if os.fstat(file.fileno()).st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise InvalidValueError(f"{title(path)} is cut off. Copy or save it again.")
        if not math.prod(shape):
            return np.zeros((0, min(shape[-1], 1 << 16)), dtype)
        return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran_order else "C")


class Fingerprints:
    """An array read as packed words, as single bits, or as features whose signs are the bits."""

    def __init__(self, path: str, bits: int | None) -> None:
        self.path = path
        array = load(path)
        sample = array[: max(1, SAMPLE_VALUES // max(1, math.prod(array.shape[1:])))]
        only_signs = (
            array.dtype.kind in "iu" and bool(sample.size) and sample.min() >= -1 and sample.max() <= 1
        )
        # A column of wide integers holds a hash in each. Any other single row is one fingerprint.
        if array.ndim == 1:
            hashes = (
                array.dtype.kind in "iu"
                and array.itemsize > 1
                and not (only_signs and bits in (None, len(array)))
            )
            array = array[:, None] if hashes else array[None, :]
        self.array = array
        width = math.prod(array.shape[1:])
        one_per_bit = width == bits if bits else only_signs and width >= 8 and bool(sample.any())
        self.packed = array.dtype.kind in "iu" and not one_per_bit
        self.bits = width * array.itemsize * 8 if self.packed else width
        if self.packed and array.dtype.kind == "i" and width > 1:
            raise InvalidValueError(
                f"{title(path)} holds {array.dtype}, which could be packed bits or features. "
                "Save packed bits as unsigned integers, and features as floats."
            )
        if bits and len(array) and self.bits != (-(-bits // 8) * 8 if self.packed else bits):
            raise InvalidValueError(
                f"{title(path)} has {self.bits:,} bits a row, but the database holds {bits:,}. "
                "A database holds one length."
            )

    def chunks(self, rows: int) -> Iterator[tuple[Array, Array | None]]:
        """Values as the library takes them, and their reliabilities if the array holds features."""
        for start in range(0, len(self.array), rows):
            chunk = np.asarray(self.array[start : start + rows])
            chunk = chunk.reshape(len(chunk), -1)
            if self.packed:
                # The most significant byte comes first, as when the number is written in hex.
                yield np.ascontiguousarray(chunk, chunk.dtype.newbyteorder(">")).view(np.uint8), None
                continue
            features = chunk.dtype.kind == "f"
            faulty = np.isnan(chunk) if features else (chunk > 1) | (chunk.astype(np.int64) < -1)
            if faulty.any():
                row, column = np.argwhere(faulty)[0]
                raise InvalidValueError(
                    f"{title(self.path)}, row {start + row}: {chunk[row, column]} is not a bit."
                )
            yield chunk > 0, np.abs(chunk) if features and (chunk < 0).any() else None
