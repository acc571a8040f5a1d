"""Named POSIX semaphores, which LMDB uses as its mutexes on macOS. One whose holder is killed stays taken."""

import ctypes
import os

_libc = ctypes.CDLL(None, use_errno=True)
_libc.sem_open.restype = ctypes.c_void_p


class Semaphore:
    def __init__(self, name: bytes) -> None:
        self._address = ctypes.c_void_p(_libc.sem_open(name, 0))
        if self._address.value in (None, ctypes.c_void_p(-1).value):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def free(self) -> bool:
        """True if it was taken. The caller knows that no living process has it or is about to take it."""
        was_taken = bool(_libc.sem_trywait(self._address))
        _libc.sem_post(self._address)
        return was_taken

    def close(self) -> None:
        address, self._address = self._address, ctypes.c_void_p()
        if address:
            _libc.sem_close(address)
