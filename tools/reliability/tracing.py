"""A child process that stops at each of its system calls, by ptrace. Only for Linux on x86-64."""

import ctypes
import os
import platform
import signal
import sys

from tools.reliability.ledger import fork

NAMES = {
    1: "write", 3: "close", 9: "mmap", 11: "munmap", 12: "brk", 13: "rt_sigaction",
    14: "rt_sigprocmask", 18: "pwrite", 20: "writev", 39: "getpid", 74: "fsync", 75: "fdatasync",
    102: "getuid", 104: "getgid", 107: "geteuid", 108: "getegid", 186: "gettid", 202: "futex",
    228: "clock_gettime", 257: "openat", 296: "pwritev", 302: "prlimit",
}  # fmt: skip
"""Of the calls that the runs tell apart."""

_TRACEME, _PEEKUSER, _POKEUSER, _DETACH, _SYSCALL, _SETOPTIONS = 0, 3, 6, 17, 24, 0x4200
_MARK_CALLS, _KILL_WITH_TRACER = 1, 1 << 20
_RESULT, _FOURTH, _FIRST, _NUMBER = 80, 56, 112, 120  # offsets of rax, r10, rdi and orig_rax
_AT_CALL = signal.SIGTRAP | 0x80
_END_MARK = 110  # getppid, which fpdb does not call

_libc = ctypes.CDLL(None, use_errno=True)
_libc.ptrace.restype = ctypes.c_long
_libc.ptrace.argtypes = [ctypes.c_long] * 4


def _allow_tracing():
    if _libc.ptrace(_TRACEME, 0, 0, 0):
        raise OSError(ctypes.get_errno(), "ptrace is not permitted here")


def is_supported():
    is_known = sys.platform == "linux" and platform.machine() == "x86_64"
    return is_known and os.waitpid(fork(_allow_tracing), 0)[1] == 0


class Traced:
    """Run `work(traced)` in a child. The calls inside its `with traced:` block are followed."""

    def __init__(self, work):
        self.pid = fork(work, self)
        status = os.waitpid(self.pid, os.WUNTRACED)[1]
        if not os.WIFSTOPPED(status):
            raise RuntimeError("The child ended before it could be traced.")
        self._ptrace(_SETOPTIONS, 0, _MARK_CALLS | _KILL_WITH_TRACER)
        self._inside = False

    def __enter__(self):
        _allow_tracing()
        os.kill(os.getpid(), signal.SIGSTOP)

    def __exit__(self, *exception):
        os.getppid()

    def _ptrace(self, request, address=0, data=0):
        return _libc.ptrace(request, self.pid, address, data)

    def _step(self):
        """Run to the start or the end of a call."""
        self._ptrace(_SYSCALL)
        status = os.waitpid(self.pid, 0)[1]
        if not os.WIFSTOPPED(status) or os.WSTOPSIG(status) != _AT_CALL:
            raise RuntimeError(f"The traced child met a signal or ended, with status {status}.")
        self._inside = not self._inside

    def calls(self):
        """The name of each call, while the child is stopped at its start."""
        while True:
            if self._inside:
                self._step()
            self._step()
            if (number := self._ptrace(_PEEKUSER, _NUMBER)) == _END_MARK:
                return
            yield NAMES.get(number, f"call {number}")

    def arguments(self):
        """The first and the fourth, which for a write are the descriptor and any offset."""
        return self._ptrace(_PEEKUSER, _FIRST), self._ptrace(_PEEKUSER, _FOURTH)

    def complete(self):
        """Let the present call happen, and return its result."""
        self._step()
        return self._ptrace(_PEEKUSER, _RESULT)

    def fail(self, code, after_effect=False):
        """Make the present call return an error."""
        if not after_effect:
            self._ptrace(_POKEUSER, _NUMBER, -1)
        self._step()
        self._ptrace(_POKEUSER, _RESULT, -code)

    def release(self):
        """Let the child run on by itself."""
        self._ptrace(_DETACH)
