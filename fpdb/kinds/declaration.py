"""What a kind says about itself. The command, ingestion and the cluster read it, and so name no kind.

A declaration stands in its package's `__init__.py`. The command reads them all, so it imports nothing heavy.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from fpdb.arguments import real_number, whole_number
from fpdb.caching import cached_property
from fpdb.errors import InvalidTypeError, InvalidValueError

Operation = Literal["settings", "search", "duplicates", "monitor", "tune"]


class Option(NamedTuple):
    """A setting of a kind, or a keyword argument of one of its operations."""

    name: str
    type: type
    """`int`, `float`, `bool` or `str`; or `object`, which the kind checks itself and which has no flag."""
    help: str
    default: Any = None
    """None leaves the choice to the kind."""
    least: float = 0
    most: float | None = None
    choices: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    """If any, only these methods of the kind have the option."""
    in_command: bool = True
    permanent: bool = False
    """A setting that the stored fingerprints depend on, and which therefore cannot change."""
    per_query: bool = False
    """`search_many` takes a list of values, one for each query."""

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.type is int:
            return whole_number(
                self.name, value, int(self.least), None if self.most is None else int(self.most)
            )
        if self.type is float:
            return real_number(self.name, value, self.least, float("inf") if self.most is None else self.most)
        if self.choices and not (isinstance(value, str) and value in self.choices):
            raise InvalidValueError(f"{self.name} must be one of {', '.join(self.choices)}, not {value!r}.")
        if not isinstance(value, self.type):
            wanted = "True or False" if self.type is bool else f"a {self.type.__name__}"
            raise InvalidTypeError(f"{self.name} must be {wanted}, not {value!r}.")
        return value


@dataclass(frozen=True, kw_only=True)
class Declaration:
    label: str
    """Names the kind in a database's header, in messages and after --kind."""
    implementation: str
    """The class, as "module:name". It is imported only when a database holds the kind."""
    fingerprint_version: int = 1
    """Goes up if stored fingerprints can no longer be compared with new ones."""
    options: Mapping[Operation, tuple[Option, ...]] = field(default_factory=dict)
    """The settings, and the options of each operation. The kind has "monitor" and "tune" only if listed."""
    match_fields: tuple[str, ...] = ()
    """The fields of a `Match` that the kind fills in besides the score."""
    file_types: frozenset[str] = frozenset()
    """The types of file that it reads, such as "audio" or "table"."""
    suffixes: tuple[str, ...] = ()
    """The suffixes of further files that it reads, in lower case and with the dot."""
    list_values: tuple[Literal["hashes", "texts", "tokens"], ...] = ()
    """What it takes from the rows of lists. A kind that takes hashes has the setting `bits`."""
    decoders: tuple[str, ...] = ()
    """The slow imports that reading its files needs. Forked workers inherit them."""
    facts: tuple[str, ...] = ()
    """The metadata that its files give of themselves."""
    media: bool = False
    """Whether a value is a file to decode, which takes long enough to be worth sending to another process."""
    batch_size: int = 1
    """How many values are worth extracting, or preparing as queries, in one call."""
    grader: str = "fpdb.kinds.grading:Grader"
    """The class that tells copies from related items in `duplicates`, as "module:name"."""

    def options_of(self, operation: Operation, method: str | None = None) -> dict[str, Option]:
        """By name: those that a method has, or with None those of any method."""
        if (operation, method) not in self._known:
            self._known[operation, method] = {
                option.name: option
                for option in self.options.get(operation, ())
                if method is None or not option.methods or method in option.methods
            }
        return self._known[operation, method]

    @cached_property
    def _known(self) -> dict[tuple[Operation, str | None], dict[str, Option]]:
        return {}


def flag(name: str) -> str:
    """An option as the command spells it."""
    return "--" + name.replace("_", "-")


def refuse_others(given: Iterable[str], allowed: Iterable[str], subject: str) -> None:
    for name in given:
        if name not in allowed:
            raise InvalidTypeError(f"{flag(name)} does not apply to {subject}.")


def min_score(help: str, default: float | None = None, least: float = 0) -> Option:
    return Option("min_score", float, help, default, least, 1)


def grouping_options(*methods: str) -> tuple[Option, ...]:
    """The options of `tune` for the kinds on the MinHash index."""
    procedure = "how hashes are grouped into keys"
    return (
        Option("procedure", str, procedure, "max", choices=("min", "sum", "max"), methods=methods),
        Option("key_hashes", int, "the hashes in a key", None, 1, methods=methods),
        Option("pool", int, "the hashes to choose from", None, 1, methods=methods, in_command=False),
        Option("seed", int, "picks the hashes to choose from", 0, methods=methods),
    )
