"""Starting a child process that has one end of a pipe, and nothing else of ours."""

import os
import signal
import sys
from multiprocessing import connection
from typing import Any

Pipe = Any  # one end, of a class that depends on the system


def can_fork() -> bool:
    """A fork starts with our imports done, but inherits the locks that other threads and greenlets hold."""
    if sys.platform != "linux" or sys.modules.keys() & {"ray", "gevent", "eventlet"}:
        return False
    try:
        return len(os.listdir("/proc/self/task")) == 1  # also counts the threads of C libraries
    except OSError:
        return False


if sys.platform == "win32":

    def pipe() -> tuple[Pipe, Pipe]:
        return connection.Pipe()

    def inherited(number: int) -> Pipe:
        return connection.PipeConnection(number)

    def popen_options(end: Pipe) -> dict[str, Any]:
        import subprocess

        os.set_handle_inheritable(end.fileno(), True)
        handles = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [end.fileno()]})
        return {"startupinfo": handles, "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}

    def ending(status: int) -> str:
        return f"exception {status:#x}" if status >> 31 else f"exit status {status}"

    Fork: Any = None

else:

    def pipe() -> tuple[Pipe, Pipe]:
        ends = connection.Pipe()
        for end in ends:
            os.set_blocking(end.fileno(), True)  # gevent makes sockets that do not block
        return ends

    def inherited(number: int) -> Pipe:
        return connection.Connection(number)

    def popen_options(end: Pipe) -> dict[str, Any]:
        """With these the child inherits that end, and Ctrl-C reaches only the parent."""
        return {"pass_fds": [end.fileno()], "start_new_session": True}

    def ending(status: int) -> str:
        """How a process ended, in words."""
        return str(signal.strsignal(-status)) if status < 0 else f"exit status {status}"

    class Fork:
        """Both processes go on from here, the child with a `pid` of 0. The parent treats it as a `Popen`."""

        def __init__(self) -> None:
            self.pid = os.fork()

        def kill(self) -> None:
            os.kill(self.pid, signal.SIGKILL)

        def wait(self) -> int:
            return os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
