"""One Ray cluster of two nodes, each with a disk of its own, for all tests."""

import sys
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest
from ray_nodes import ENVIRONMENT, OWN_DISK, Nodes

import fpdb


def pytest_collection_modifyitems(items):
    """These tests come last, since Ray leaves threads and signal handlers in a process that others fork."""
    items.sort(key=lambda item: item.path.parent == Path(__file__).parent)


@pytest.fixture(scope="session")
def nodes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("Ray has several nodes only on Linux")
    pytest.importorskip("ray")
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        from fpdb.cluster import session

        nodes = Nodes([tmp_path_factory.mktemp("disk") for _ in range(2)])
        stack.callback(nodes.kill)
        nodes.start()
        nodes.connection = stack.enter_context(ExitStack())
        nodes.connection.enter_context(session.joined(nodes.address))  # so that Ray keeps its workers
        yield nodes


@pytest.fixture
def path():
    return OWN_DISK / uuid.uuid4().hex


@pytest.fixture
def twins(nodes, path, tmp_path):
    """Makes an embedded database and a sharded one of a kind."""
    with ExitStack() as stack:

        def create(kind, shards=2):
            embedded = stack.enter_context(fpdb.create(tmp_path / "embedded", kind))
            return embedded, stack.enter_context(fpdb.cluster.create(path, kind, shards, nodes.address))

        yield create
