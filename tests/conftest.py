import signal

import pytest

from fpdb.ingest import workers

# A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def without_workers(monkeypatch):
    """Read files on threads, where reading is not what is tested. A worker takes half a second to start."""
    monkeypatch.setattr(
        workers, "outcomes", lambda work, sources, jobs, _: workers.on_threads(work, sources, jobs)
    )
