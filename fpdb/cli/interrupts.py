"""Ctrl-C while audio is being decoded."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class _Interrupt(KeyboardInterrupt, Exception):
    """PyAV passes on an Exception from a file's `read`, but takes KeyboardInterrupt for the file's end."""


def _interrupt(*_: object) -> None:
    raise _Interrupt


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """In this block, Ctrl-C cannot be lost in the decoder and leave a recording cut short."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
