import threading

from fpdb.caching import cached_property


def test_a_cached_property_is_computed_once_and_waits_for_no_other_thread():
    """A lock that another thread holds at a fork would stay taken in the child."""
    inside, release, calls = threading.Event(), threading.Event(), []

    class Thing:
        @cached_property
        def value(self):
            calls.append(self)
            if self is slow:
                inside.set()
                return release.wait(20)
            return 7

    slow, quick = Thing(), Thing()
    (thread := threading.Thread(target=lambda: slow.value)).start()
    assert inside.wait(20) and quick.value == quick.value == 7
    release.set()
    thread.join()
    assert slow.value is True and calls == [slow, quick]
