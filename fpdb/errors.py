"""Every error that fpdb raises is an `Error`, and also the built-in that fits."""


class Error(Exception):
    """Base of all errors that fpdb raises."""


class InvalidValueError(Error, ValueError):
    """An argument or an input file that cannot be used."""


class InvalidTypeError(Error, TypeError):
    """An argument of the wrong type, or an option that this kind does not have."""


class MissingItemError(Error, KeyError):
    """No item has that name."""

    def __str__(self) -> str:
        return Exception.__str__(self)  # KeyError would put the message in quotes


class MissingFileError(Error, FileNotFoundError):
    """No database or input file is at that path."""


class ExistsError(Error, FileExistsError):
    """A path, or an item's new name, is taken."""


class ReadOnlyError(Error, PermissionError):
    """The database is open for reading only, or this user may not use its files."""


class StorageError(Error, OSError):
    """The operating system refused: the disk is full, a read failed, or a limit was reached."""


class DamagedError(Error, ValueError):
    """Stored data is not what fpdb wrote, or is of a format that this version cannot read."""


class StateError(Error, RuntimeError):
    """A call that is not possible now, such as a search of a closed database."""


class MissingExtraError(Error, ImportError):
    """The feature needs an optional dependency."""


class DecodingWarning(UserWarning):
    """Only part of a file could be decoded, and that part was used."""
