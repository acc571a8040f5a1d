"""What tests must do differently, or cannot do, on some systems. Each skip states its reason."""

import os
import signal
import subprocess
import sys
import tempfile
from functools import cache

import pytest

WINDOWS = sys.platform == "win32"
EMULATED = "QEMU_RESERVED_VA" in os.environ


def not_on_windows(reason):
    return pytest.mark.skipif(WINDOWS, reason=reason)


def require_ray():
    pytest.importorskip("ray", reason="fpdb.cluster needs Ray, which is not installed")


@cache
def _can(action):
    with tempfile.TemporaryDirectory() as folder:
        try:
            return action(os.path.join(folder, "name"))
        except (OSError, UnicodeError):
            return False


def _link(path):
    os.symlink(os.path.dirname(path), path, target_is_directory=True)
    return os.path.islink(path)


def can_name(text):
    """Whether a file can have this in its name. Only Linux takes control characters and any bytes."""
    return _can(lambda path: not os.mkdir(path + text) and os.listdir(path[:-4]) == ["name" + text])


def file_name(text):
    """The text, less the characters that no file's name can hold here."""
    return "".join(sign for sign in text if sign.isalnum() or sign in ". " or can_name(sign))


CAN_LINK = _can(_link)
IGNORES_CASE = _can(lambda path: not os.mkdir(path) and os.path.exists(path[:-4] + "NAME"))

forks = not_on_windows("Windows cannot fork")
moves_open_files = not_on_windows("Windows does not let an open file or its folder be moved or removed")
has_modes = not_on_windows("Windows has no file modes")
links = pytest.mark.skipif(
    not CAN_LINK, reason="needs symbolic links, which Wine lacks and Windows restricts"
)
caps_memory = pytest.mark.skipif(
    sys.platform != "linux" or EMULATED, reason="only Linux caps address space, and not under QEMU"
)

INTERRUPTIBLE = {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"process_group": 0}
"""Options of Popen for `press_ctrl_c`. On Windows they give the process a console of its own."""

_PRESS = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
kernel.SetConsoleCtrlHandler(None, True)
assert kernel.GenerateConsoleCtrlEvent(0, 0)
"""


def press_ctrl_c(process):
    if WINDOWS:
        subprocess.run([sys.executable, "-c", _PRESS, str(process.pid)], check=True)
    else:
        process.send_signal(signal.SIGINT)


def has_ended(pid):
    """Signal 0 is Ctrl-C on Windows."""
    try:
        if not WINDOWS:
            os.kill(pid, 0)
            return False
        import _winapi

        return _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, pid), 0) == 0
    except OSError:
        return True


def roomy_pipe():
    """One that holds 64 KB, where those of Windows hold 4."""
    if not WINDOWS:
        return os.pipe()
    import _winapi
    import msvcrt

    return [msvcrt.open_osfhandle(end, 0) for end in _winapi.CreatePipe(None, 1 << 16)]
