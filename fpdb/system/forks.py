"""Keeping locks and open files sound across a fork, on the systems that have one."""

import os
import threading
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol, TypeVar

if TYPE_CHECKING:
    from _thread import RLock

T = TypeVar("T")


class Inheritable(Protocol):
    def disown(self) -> None:
        """In a forked child, let go of what belongs to the parent, without disturbing the parent."""


# These are no WeakSets, whose callbacks are written in Python and would swallow a Ctrl-C.
_fork_locks: "dict[weakref.ref[RLock], None]" = {}  # oldest first
_inheritables: set[weakref.ref[Inheritable]] = set()
_held_for_fork: "list[RLock]" = []

registry_lock = threading.RLock()
"""Held briefly around changes to what a fork must know of. Nothing waits while holding it."""


def fork_lock() -> "RLock":
    """A lock between threads, which no other thread holds at the moment of a fork.

    Make locks in the order in which they are taken, or busy threads can keep a fork waiting.
    """
    with registry_lock:
        _fork_locks[weakref.ref(lock := threading.RLock(), _fork_locks.pop)] = None
    return lock


def disown_in_children(thing: Inheritable) -> None:
    with registry_lock:
        _inheritables.add(weakref.ref(thing, _inheritables.discard))


def _alive(references: Iterable[weakref.ref[T]]) -> list[T]:
    return [thing for reference in list(references) if (thing := reference()) is not None]


def _before_fork() -> None:
    """Take all locks. A thread may take them in another order, so give all back if one is slow to come."""
    while True:
        registry_lock.acquire()
        _held_for_fork.append(registry_lock)
        for lock in _alive(_fork_locks):
            if not lock.acquire(timeout=0.01):
                _after_fork()
                with lock:
                    break
            _held_for_fork.append(lock)
        else:
            return


def _after_fork() -> None:
    for _ in range(len(_held_for_fork)):
        _held_for_fork.pop().release()


def _after_fork_in_child() -> None:
    _after_fork()
    for thing in _alive(_inheritables):
        thing.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)
