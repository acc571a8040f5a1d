"""`with` blocks whose cleanup Ctrl-C cannot skip.

The interpreter raises KeyboardInterrupt on entering any Python function, so an `__exit__` that is written in
Python may never run. It raises none inside compiled code.
"""

cimport cython

import functools
import os
import threading
import time

from fpdb.errors import StateError


def caller():
    """This process and thread. Under gevent the thread is a greenlet."""
    return os.getpid(), threading.get_ident()


class Closable:
    """A `with` block closes it. A `close` that was interrupted is called again, and must allow for that."""

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        try:
            self.close()
            return
        except BaseException as error:
            interruption = error
        self.close()
        raise interruption


class FileNumber(Closable):
    """A descriptor that cannot leak. On Windows a leaked one would keep its file from being replaced."""

    number = -1

    def _open(self, path, flags):
        self.number = os.open(path, flags, 0o666)

    def close(self, close=os.close):  # bound now, as the interpreter's exit may clear the module first
        number, self.number = self.number, -1
        if number >= 0:
            close(number)

    __del__ = close


cdef class GeneratorBlock:
    cdef object generator

    def __cinit__(self, generator):
        self.generator = generator

    def __enter__(self):
        return next(self.generator)

    def __exit__(self, error_type, error, traceback):
        if error_type is None:
            next(self.generator, None)
            return False
        try:
            self.generator.throw(error)
        except StopIteration as stop:
            return stop is not error
        except BaseException as raised:
            # A generator turns a StopIteration that passes through it into a RuntimeError.
            if raised is not error and not (isinstance(error, StopIteration) and raised.__cause__ is error):
                raise
        return False


def contextmanager(function):
    """As `contextlib.contextmanager`, for generators that hold locks or transactions."""

    @functools.wraps(function)
    def block(*arguments, **keywords):
        return GeneratorBlock(function(*arguments, **keywords))

    return block


cdef class Gate:
    """Calls run inside `with gate`. Closing it refuses new calls and waits for the running ones.

    It holds no lock, so a fork cannot catch it at a bad moment. Its critical sections stand in for the GIL
    where there is none, and Python ends them for a fork.
    """

    cdef readonly bint closed
    cdef str message
    cdef list running

    def __init__(self, str closed_message):
        self.message, self.running = closed_message, []

    def __enter__(self):
        self.admit(caller())

    def __exit__(self, *exception):
        self.leave(caller())

    @contextmanager
    def lent(self):
        """Like `with gate`, for a block that a user ends, and might end on another thread."""
        borrower = caller()
        self.admit(borrower)
        try:
            yield
        finally:
            self.leave(borrower)

    cdef admit(self, who):
        with cython.critical_section(self):
            if self.closed:
                raise StateError(self.message)
            self.running.append(who)

    cdef leave(self, who):
        with cython.critical_section(self):
            if who in self.running:  # not so in a child that was forked inside the call
                self.running.remove(who)

    cdef list callers(self):
        with cython.critical_section(self):
            return list(self.running)

    def close(self):
        if caller() in self.callers():
            raise StateError("A database cannot be closed from inside one of its own calls or transactions.")
        with cython.critical_section(self):
            self.closed = True
        while os.getpid() in dict(self.callers()):
            time.sleep(0.001)
