"""Work that goes wrong, in a module that a new interpreter can import."""

import ctypes
import os
import signal
import sys
import warnings


def work(source):
    path = source.path
    if path.startswith("crash"):
        if sys.platform == "win32":
            ctypes.windll.kernel32.ExitProcess(0xC0000005)  # as after an access violation
        os.kill(os.getpid(), signal.SIGKILL)
    if path == "exit":
        os._exit(3)
    if path == "warn":
        warnings.warn("cut off", stacklevel=1)
    return 1 / 0 if path == "bug" else (path, os.getpid())
