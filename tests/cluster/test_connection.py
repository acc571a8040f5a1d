"""fpdb shares a process with an application, which has its own threads, signals and uses of Ray."""

import itertools
import os
import subprocess
import sys
import threading
import tomllib
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from ray_nodes import ENVIRONMENT, PATIENCE, ROOT

from fpdb.errors import MissingExtraError, StateError

ray = pytest.importorskip("ray")

from fpdb.cluster import confinement, connection, session  # noqa: E402


class FakeRay:
    """It connects to nothing. As with the real one, each cluster numbers its jobs from 1."""

    def __init__(self):
        self.gcs_address, self._jobs = None, {}

    def init(self, address, **_):
        assert not self.is_initialized()
        self.gcs_address, self._job = address, next(self._jobs.setdefault(address, itertools.count(1)))

    def shutdown(self):
        self.gcs_address = None

    def is_initialized(self):
        return self.gcs_address is not None

    def get_node_id(self):
        if not self.is_initialized():
            raise RuntimeError("Ray has not been initialized.")
        return self.gcs_address

    def get_job_id(self):
        return self._job


@pytest.fixture
def fake(monkeypatch):
    fake = FakeRay()
    for name, value in {"ray": fake, "get_runtime_context": lambda: fake, "_latest": None}.items():
        monkeypatch.setattr(connection, name, value)
    return fake


@pytest.mark.parametrize("still_open", [False, True])
def test_a_ray_that_the_application_started_is_neither_ended_nor_mistaken(fake, still_open):
    with ExitStack() as first:
        first.enter_context(session.joined("a"))
        fake.shutdown() if still_open else first.close()
        fake.init("b")
        with session.joined(None), session.joined("b"):
            pass
        with pytest.raises(StateError, match="uses the Ray at b"), session.joined("a"):
            pass
    assert fake.gcs_address == "b"


def test_closing_a_database_of_an_earlier_connection_leaves_the_present_one(fake):
    stale = ExitStack()
    old = stale.enter_context(session.joined("a"))
    fake.shutdown()
    with session.joined("a") as new:
        with pytest.raises(StateError, match="shut down while db was open"):
            old.require("db")
        stale.close()
        new.require("db")
    assert not fake.is_initialized()


def test_an_idle_local_ray_stays_but_does_not_stand_in_for_a_cluster(fake):
    with session.joined(None), pytest.raises(StateError, match="cannot also use"), session.joined("auto"):
        pass
    assert fake.gcs_address == "local"
    with session.joined("auto"):
        assert fake.gcs_address == "auto"


def test_a_forked_child_neither_uses_nor_ends_its_parents_connection(fake, monkeypatch):
    with session.joined("a") as parents:
        monkeypatch.setattr(parents, "process", os.getpid() + 1)
        with pytest.raises(StateError, match="forked child"), session.joined("a"):
            pass
    assert fake.is_initialized()


def test_an_attempt_to_connect_that_was_interrupted_is_awaited(fake, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    may_connect, init = threading.Event(), fake.init
    monkeypatch.setattr(fake, "init", lambda address, **_: may_connect.wait() and init(address))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(connection.Future, "result", interrupt)
        session.joined("a").__enter__()
    threading.Timer(0.01, may_connect.set).start()
    with session.joined("a"):
        assert fake.get_job_id() == 1
    assert not fake.is_initialized()


@pytest.mark.parametrize(
    "name",
    [
        "node.Node.start_api_server",
        "services.node_ip_address_from_perspective",
        "ray_constants.RAY_DISABLE_FAILURE_SIGNAL_HANDLER",
    ],
)
def test_a_ray_without_a_name_that_we_patch_is_not_started(fake, monkeypatch, name):
    monkeypatch.delattr(f"ray._private.{name}")
    with (
        pytest.raises(MissingExtraError, match=f"has no ray._private.{name}") as caught,
        session.joined(None),
    ):
        pass
    assert not fake.is_initialized()
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert f'"{extras["cluster"][0]}"' in str(caught.value)


def test_the_environment_is_restored_but_for_what_others_set(monkeypatch):
    monkeypatch.setattr(confinement, "os", SimpleNamespace(environ={"a": "1"}))
    with confinement.environment({"a": "2", "b": "2"}):
        confinement.os.environ["c"] = "3"
    assert confinement.os.environ == {"a": "1", "c": "3"}


def run(script, folder):
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder,
        env=os.environ | ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=3 * PATIENCE,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_a_local_ray_is_confined_outlives_its_thread_and_leaves_signals_alone(tmp_path):
    script = """if True:
        import signal
        from concurrent.futures import ThreadPoolExecutor
        import fpdb, ray, psutil  # which comes with Ray
        from fpdb.cluster import session

        signal.signal(signal.SIGTERM, lambda *_: print("the application's handler"))
        with ThreadPoolExecutor() as request:
            db = request.submit(fpdb.cluster.create, "db", fpdb.Bits(64), shards=2).result()
        db.add("a", bytes(8))
        print(db.search(bytes(8))[0].name)

        processes, addresses, commands = [psutil.Process(), *psutil.Process().children(True)], set(), ""
        for process in processes:
            try:
                commands += " ".join(process.cmdline()) if process is not processes[0] else ""
                addresses |= {end.ip for each in process.net_connections() for end in each[3:5] if end}
            except psutil.NoSuchProcess:
                pass
        print({address.removeprefix("::ffff:") for address in addresses} - {"::1"})
        print("gcs_server" in commands, "dashboard.py" in commands)

        def shut_down_in_a_batch():
            with db.batch() as batch:
                ray.shutdown()
                batch.add("large", bytes(8), {"padding": bytes(1 << 20)})

        def shut_down_after_the_check():
            answers = iter([True])
            ray.is_initialized = lambda: next(answers, False)
            session.put(1)

        signal.raise_signal(signal.SIGTERM)
        ray.init = lambda: print("a new Ray")  # so that a failure of this test starts none
        uses = [lambda: db.search_many([bytes(8)]), lambda: db.backup("copy"), lambda: db.reshard("copy")]
        for use in [shut_down_in_a_batch, *uses, shut_down_after_the_check]:
            try:
                use()
            except fpdb.errors.StateError as error:
                print("Open it again." in str(error))
        db.close()
        signal.raise_signal(signal.SIGTERM)
    """
    handled = "the application's handler"
    assert run(script, tmp_path) == ["a", "{'127.0.0.1'}", "True False", handled, *["True"] * 5, handled]


def test_fpdb_needs_ray_only_for_this(tmp_path):
    script = """if True:
        import sys, fpdb
        fpdb.create("db", fpdb.Bits(64)).add("a", bytes(8))
        print("ray" in sys.modules)
        sys.modules["ray"] = None
        try:
            fpdb.cluster
        except ImportError as error:
            print(type(error).__name__, "extra 'cluster'" in str(error))
    """
    assert run(script, tmp_path) == ["False", "MissingExtraError True"]
