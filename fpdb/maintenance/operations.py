"""The operations on a database as a whole: changing its settings, and checking and copying it."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any, BinaryIO, cast

import fpdb
from fpdb import kinds
from fpdb.arguments import PathLike, absolute
from fpdb.errors import InvalidValueError
from fpdb.kinds.base import Kind, Tuning, checked_options
from fpdb.maintenance import describing, exchange, merging
from fpdb.maintenance.merging import OnConflict
from fpdb.reading import kind_of
from fpdb.results import Report
from fpdb.store import Gate, Progress, Store, View, checking, copying, silent
from fpdb.writing import Writes


def check(path: PathLike, *, repair: bool = False, progress: Progress | None = None) -> Report:
    """Look for damage, even in a database that cannot be opened.

    Args:
        path: The database's folder.
        repair: Write the database anew if it is damaged. Tables are rebuilt from the fingerprints, and the
            items that the report calls lost are dropped.
        progress: Called now and then with `(done, total)`.

    Returns:
        A report of the problems, and of the items that are intact and lost.

    Raises:
        MissingFileError: There is no database at the path.
        DamagedError: A repair cannot read the settings or the list of segments. Restore a backup.
        StateError: A repair is needed while another process has the database open.
    """
    return (checking.repair if repair else checking.check)(
        absolute(path), kinds.from_header, progress or silent
    )


def _tuned(view: View, samples: Iterable[Any] | None, targets: dict[str, Any]) -> Tuning:
    kind = kind_of(view)
    return kind._tune(view, samples, **checked_options(kind, "tune", targets))


class Maintains(Writes):
    """What a `Database` can do and a transaction cannot."""

    _store: Store
    _gate: Gate

    def reindex(self, index: Any, *, progress: Progress | None = None) -> None:
        """Rebuild the tables from the stored fingerprints, in one transaction.

        Args:
            index: An index of `Bits`, or the same kind with other settings.
            progress: Called now and then with `(done, total)`.

        Raises:
            InvalidValueError: The index or the settings do not fit the stored fingerprints.
            ReadOnlyError: The database was opened with `readonly=True`.
        """
        with self._writer() as writer:
            writer.configure(cast(Kind, writer.scheme)._with_index(index), progress)

    def tune(
        self,
        samples: Iterable[Any] | None = None,
        *,
        dry_run: bool = False,
        progress: Progress | None = None,
        **targets: Any,
    ) -> Tuning:
        """Fit the settings to what is stored and to sample queries, in one transaction.

        Args:
            samples: Queries like those that you expect, each a damaged copy of a stored item.
            dry_run: Only report what would change.
            progress: Called now and then with `(done, total)`.
            **targets: What to aim for. Each kind has its own targets.

        Returns:
            The settings before and after, with what was measured.

        Raises:
            InvalidTypeError: The kind has no such target.
            InvalidValueError: A target is out of range, or the samples cannot be used.
            ReadOnlyError: The database was opened with `readonly=True`, and this is no dry run.
        """
        if dry_run:
            with self._view() as view:
                return _tuned(view, samples, targets)
        with self._writer() as writer:
            with writer.view() as view:
                tuning = _tuned(view, samples, targets)
            writer.configure(tuning.after, progress)
        return tuning

    def info(self, *, tables: bool | None = None, progress: Progress | None = None) -> dict[str, Any]:
        """Describe the database.

        Args:
            tables: Whether to count each table's keys, postings and fullest list. That reads the tables, so
                by default it is done only up to 32 MB.
            progress: Called now and then with `(done, total)`.

        Returns:
            The kind, the settings, the numbers of items and bytes, and the counts of the tables or None.

        Raises:
            DamagedError: A table cannot be read.
        """
        with self._view() as view:
            return describing.describe(view, tables, progress or silent)

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> Report:
        """Look for damage, as `fpdb.check` does.

        Args:
            repair: Write the database anew if it is damaged, without the items that are lost.
            progress: Called now and then with `(done, total)`.

        Returns:
            A report of the problems, and of the items that are intact and lost.

        Raises:
            ReadOnlyError: `repair` is asked of a database that was opened with `readonly=True`.
            StateError: A repair is needed while another process has the database open.
        """
        with self._gate:
            if repair:
                self._store.require_writable()
            return check(self._store.path, repair=repair, progress=progress)

    def compact(self, *, progress: Progress | None = None) -> int:
        """Merge all segments, drop removed items, and shrink the file.

        Args:
            progress: Called now and then with `(done, total)`.

        Returns:
            How many bytes the file gave back.

        Raises:
            StateError: Another process has the database open, or this one keeps a snapshot open.
            ReadOnlyError: The database was opened with `readonly=True`.
            StorageError: There is no room for the new file beside the old one.
        """
        with self._gate:
            return copying.compact(self._store, progress or silent)

    def backup(self, path: PathLike, *, progress: Progress | None = None) -> None:
        """Copy the latest commit to a new database, which appears whole or not at all. Writers go on.

        Args:
            path: A new path or an empty folder, which may be a mount point.
            progress: Called now and then with `(done, total)`.

        Raises:
            ExistsError: Something is at the path.
            DamagedError: A block of this database fails its checksum.
            StorageError: The disk is full or has failed.
        """
        with self._view() as view:
            copying.back_up(view, absolute(path), progress or silent)

    def merge(
        self,
        other: "fpdb.Database | PathLike",
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """Add the items of another database in one transaction.

        Args:
            other: An open database, or the path of one.
            on_conflict: What happens to a name that is in both. The incoming item may `"replace"` ours,
                we may `"keep"` ours, or it is an `"error"`.
            progress: Called now and then with `(done, total)`.

        Returns:
            How many items were taken.

        Raises:
            InvalidValueError: The other database stores other fingerprints, or is this one.
            ExistsError: A name is in both, and `on_conflict` is `"error"`.
            ReadOnlyError: The database was opened with `readonly=True`.
        """
        with ExitStack() as stack:
            if not isinstance(other, Maintains):
                other = stack.enter_context(fpdb.open(other, readonly=True))
            if other._store.identity() == self._store.identity():
                raise InvalidValueError(f"{self._store.path} cannot be merged into itself.")
            with self._writer() as writer, other._view() as view:
                incoming = merging.from_database(view)
                return merging.take_in(self._store, writer, incoming, on_conflict, progress or silent)

    def export(self, target: PathLike | BinaryIO, *, progress: Progress | None = None) -> int:
        """Write the settings and all items in a form that any machine can read.

        Args:
            target: A new path, where the file appears whole or not at all, or a binary stream.
            progress: Called now and then with `(done, total)`.

        Returns:
            How many items were written.

        Raises:
            ExistsError: Something is at the path.
            DamagedError: An item of this database cannot be read.
            StorageError: The disk is full or has failed.
        """
        with self._view() as view:
            return exchange.export(merging.from_database(view), target, progress or silent)

    def import_(
        self,
        source: PathLike | BinaryIO,
        *,
        on_conflict: OnConflict = "replace",
        progress: Progress | None = None,
    ) -> int:
        """Add the items of an export in one transaction. `fpdb.restore` makes a new database of one.

        Args:
            source: The path of an export, or a binary stream of one.
            on_conflict: What happens to a name that is in both. The incoming item may `"replace"` ours,
                we may `"keep"` ours, or it is an `"error"`.
            progress: Called now and then with `(done, total)`.

        Returns:
            How many items were taken.

        Raises:
            DamagedError: The export is cut short or altered, or is no export.
            InvalidValueError: The export holds other fingerprints.
            ExistsError: A name is in both, and `on_conflict` is `"error"`.
            ReadOnlyError: The database was opened with `readonly=True`.
        """
        with exchange.opened(source) as incoming, self._writer() as writer:
            return merging.take_in(self._store, writer, incoming, on_conflict, progress or silent)
