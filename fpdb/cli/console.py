"""Messages and progress, on standard error."""

import sys
import time
from typing import TYPE_CHECKING, ClassVar, Self

from fpdb.ingest.messages import Listener, count, describe
from fpdb.wording import printable

__all__ = ["Failures", "Printer", "Progress", "count", "describe", "printable", "say", "warn"]

if TYPE_CHECKING:
    import rich.progress


def say(message: str) -> None:
    Progress.hide()
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"Warning: {message}")


class Failures:
    """Reports inputs that failed while the command goes on. Any of them makes the exit status 1."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, message: str) -> None:
        self.count += 1
        say(f"Error: {message}")


class Printer(Listener):
    """Shows what ingestion reports."""

    def __init__(self, failures: Failures) -> None:
        self.failures = failures
        self._bars: dict[str, Progress] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        Progress.hide()

    def note(self, message: str) -> None:
        say(message)

    def fail(self, message: str) -> None:
        self.failures.add(message)

    def progress(self, activity: str, done: int, total: int | None) -> None:
        if activity not in self._bars:
            Progress.hide()
            self._bars[activity] = Progress(activity)
        self._bars[activity](done, total)


class Progress:
    """Call it with the work done so far. A terminal gets a bar, and a log a line now and then.

    It starts no thread, so that workers can be forked safely at any time.
    """

    BAR_SECONDS = 0.25
    LINE_SECONDS = 10.0
    _shown: ClassVar["rich.progress.Progress | None"] = None

    def __init__(self, activity: str) -> None:
        self._activity = activity
        self._interval = self.BAR_SECONDS if sys.stderr.isatty() else self.LINE_SECONDS
        self._due = time.monotonic() + 2 * self._interval
        self._bar: rich.progress.Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.hide()

    def __call__(self, done: int, total: int | None = None) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + self._interval
        amount = f"{done:,} of {total:,}" if total else f"{done:,}"
        if not sys.stderr.isatty():
            say(f"{self._activity}: {amount}")
            return
        self._bar = self._bar or self._make_bar()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total, amount=amount)
        Progress._shown = self._bar
        self._bar.start()
        self._bar.refresh()

    @classmethod
    def hide(cls) -> None:
        """Clear the bar before other output. The next call draws it again."""
        if cls._shown:
            cls._shown.stop()
            cls._shown = None

    def _make_bar(self) -> "rich.progress.Progress":
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn(self._activity, markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[amount]}"),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.add_task("", total=None, amount="")
        return bar
