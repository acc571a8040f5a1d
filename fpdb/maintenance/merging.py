"""Taking in the items of another database or of an export."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple, cast, get_args

from fpdb.errors import DamagedError, Error, ExistsError, InvalidValueError
from fpdb.kinds.base import Kind
from fpdb.reading import kind_of
from fpdb.results import Name
from fpdb.store import Batch, Progress, Store, View, Writer, parts, records

OnConflict = Literal["replace", "keep", "error"]


class Incoming(NamedTuple):
    origin: str
    kind: Kind
    items: int
    batches: Iterable[Batch]


def batches_of(view: View) -> Iterator[Batch]:
    for items in view.item_batches():
        with view.reading.verified():  # an export cannot take back what it has written
            batch = Batch(*(view.rows(column, items) for column in parts.COLUMNS))
        yield batch


def from_database(view: View) -> Incoming:
    origin, kind = view.reading.path, kind_of(view)

    def validated(batch: Batch) -> Batch:
        try:
            for name, metadata, fingerprint in batch:
                records.unpack_name(name)
                records.unpack_metadata(metadata)
                kind._check_fingerprint(fingerprint)
        except Error as error:
            raise DamagedError(f"{origin} is damaged. {error} Run fpdb check --repair.") from None
        return batch

    return Incoming(origin, kind, len(view), map(validated, batches_of(view)))


def check_fit(incoming: Incoming, kind: Kind, path: str, on_conflict: OnConflict) -> None:
    if on_conflict not in get_args(OnConflict):
        raise InvalidValueError(f"on_conflict must be 'replace', 'keep' or 'error', not {on_conflict!r}.")
    if incoming.kind._format != kind._format:
        raise InvalidValueError(
            f"{incoming.origin} holds {incoming.kind!r}, whose fingerprints differ from those of {kind!r} "
            f"in {path}. Add its media to this database instead."
        )


def conflict(path: str, name: Name) -> ExistsError:
    return ExistsError(
        f"{path} already has an item named {name!r}, so nothing was added. "
        "Choose 'replace' or 'keep' for equal names."
    )


def counted(incoming: Incoming, progress: Progress) -> Iterator[Batch]:
    progress(done := 0, incoming.items)
    for batch in incoming.batches:
        yield batch
        progress(done := done + len(batch), incoming.items)


def take_in(
    store: Store, writer: Writer, incoming: Incoming, on_conflict: OnConflict, progress: Progress
) -> int:
    """The items are keyed by the writer's settings. Returns how many were taken."""
    check_fit(incoming, cast(Kind, writer.scheme), store.path, on_conflict)
    taken = 0
    for batch in counted(incoming, progress):
        wanted = batch if on_conflict == "replace" else _new_items(store, batch, on_conflict)
        writer.add(wanted)
        taken += len(wanted)
    return taken


def _new_items(store: Store, batch: Batch, on_conflict: OnConflict) -> Batch:
    with store.view() as committed:
        present = committed.find_many(batch.names) >= 0
    if on_conflict == "error" and present.any():
        name = records.unpack_name(batch.names[int(present.argmax())].tobytes())
        raise conflict(store.path, name)
    return batch.where(~present)
