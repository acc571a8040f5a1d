"""What Ray must not do to the program that uses fpdb. This is the only use of Ray's private names.

They were read in Ray 2.61, and pyproject.toml allows no later series until they have been read again.
"""

import functools
import os
import pkgutil
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest.mock import patch

import ray

from fpdb.cluster.errors import INSTALL_RAY
from fpdb.errors import MissingExtraError

_calling = threading.local()


def _patched(name: str, replacement: object) -> AbstractContextManager[object]:
    """A patch of a private name, which must exist."""
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        raise MissingExtraError(
            f"Ray {ray.__version__} has no {name}, without which fpdb cannot keep it under control. "
            f"Install the version that fpdb supports: {INSTALL_RAY}",
            name="ray",
        ) from None
    return patch(name, replacement)


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set these variables for the block, and leave alone any others that another thread sets meanwhile."""
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def confined() -> Iterator[list[Any]]:
    """A Ray that is started in this block listens on loopback and contacts no other address.

    Ray has no public settings for that. It takes "127.0.0.1" to mean the address that routes to 8.8.8.8,
    which the first variable prevents only in its child processes. And with the dashboard and usage reporting
    both off, it still starts the dashboard's process, which asks the metadata services of three clouds.

    The block is given a list, which collects the head nodes that are started.
    """
    heads: list[Any] = []

    def no_dashboard(head: Any, **_: object) -> None:
        head._webui_url = None
        heads.append(head)

    with (
        environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}),
        _patched("ray._private.services.node_ip_address_from_perspective", lambda _=None: "127.0.0.1"),
        _patched("ray._private.node.Node.start_api_server", no_dashboard),
    ):
        yield heads


def without_crash_handler() -> AbstractContextManager[object]:
    """Ray's native handler takes over SIGTERM, and `ray.shutdown` then resets that signal to its default.

    The environment variable of this name is no use here, since it is read when Ray is imported.
    """
    return _patched("ray._private.ray_constants.RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True)


@contextmanager
def without_auto_init() -> Iterator[None]:
    """In this block a call to Ray fails if Ray is shut down, where it would start a new and unconfined one.

    A check beforehand is not enough, because another thread may shut Ray down between the check and the call.
    """
    _guard_auto_init()
    outer, _calling.active = getattr(_calling, "active", False), True
    try:
        yield
    finally:
        _calling.active = outer


@functools.cache
def _guard_auto_init() -> None:
    """The patch stays, and changes nothing for the application's own calls."""

    def auto_init_unless_calling() -> None:
        if not getattr(_calling, "active", False):
            original()

    name = "ray._private.auto_init_hook.auto_init_ray"
    patcher = _patched(name, auto_init_unless_calling)
    original = pkgutil.resolve_name(name)
    patcher.__enter__()
