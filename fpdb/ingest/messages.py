"""How ingestion tells its caller what it decided and what failed."""

import os
import traceback

from fpdb.errors import Error


class Listener:
    """Hears of events as they happen. This one ignores them, and the command's prints them."""

    def note(self, message: str) -> None:
        """A decision that the user may want to check."""

    def fail(self, message: str) -> None:
        """One input failed, and the others go on."""

    def progress(self, activity: str, done: int, total: int | None) -> None:
        """The total is an estimate while a list is being read."""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 72 else f"{text[:68]}..."


def describe(error: BaseException, subject: str = "") -> str:
    """An error as a sentence that names `subject`."""
    if isinstance(error, Error):
        text = str(error)
    elif isinstance(error, OSError):
        subject = subject or str(error.filename or "")
        text = f"{error.strerror or error}."
    elif isinstance(error, MemoryError):
        text = "There is not enough memory."
    else:
        text = f"{type(error).__name__}: {error}"
        if frames := traceback.extract_tb(error.__traceback__):  # a fault in code, perhaps a custom kind's
            text += (
                f" (in {frames[-1].name}, {os.path.basename(frames[-1].filename)} line {frames[-1].lineno})"
            )
    named = isinstance(error, Error) and subject in text
    return f"{subject}: {text}" if subject and not named else text
