"""The kind `Audio`, which holds the settings and hands the work to one of its two methods."""

import pkgutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, Self

from fpdb.caching import cached_property
from fpdb.errors import InvalidTypeError
from fpdb.kinds.audio import DECLARATION, FALSE_ACCEPT, KEY_HASHES, METHOD, TABLES, USUAL_KEY_BITS
from fpdb.kinds.base import Hit, Kind, Tuning, ViewOpener, check_settings
from fpdb.results import Fingerprint, Metadata, Occurrence
from fpdb.store import Keys, Layout, Rows, Size, View

_METHODS = {"subprints": "subprints_method:Subprints", "waveprint": "waveprint.method:Waveprint"}


@dataclass(frozen=True)
class Audio(Kind):
    """Recordings, found from short, noisy or retimed clips.

    A value is a path, a binary file, or `(samples, rate)`.

    Args:
        method: "subprints" for Haitsma-Kalker subfingerprints probed by weak bits, or "waveprint".
        false_accept: Subprints only. The chance that a clip of unrelated sound matches anything.
        key_bits: Subprints only. The length of a key, from 16 to 30.
        extra_key_bits: Subprints only. Added to the length that the library's size calls for.
        extra_weak_bits: Subprints only. Added to the weak bits that the size calls for.
        extra_threshold: Subprints only. Added to the threshold that the size calls for.
        retune: Subprints only. Whether `key_bits` follows the size of the library.
        tables: Waveprint only. The number of hash tables.
        key_hashes: Waveprint only. The MinHashes in a key.
        permutations: Waveprint only. What `tune` has learned; random ones by default.

    Raises:
        InvalidValueError: A setting is out of its range.
        InvalidTypeError: A setting has the wrong type, or belongs to the other method.
    """

    method: str = METHOD.default
    _: KW_ONLY
    false_accept: float = FALSE_ACCEPT.default
    key_bits: int = USUAL_KEY_BITS
    extra_key_bits: int = 0
    extra_weak_bits: int = 0
    extra_threshold: float = 0.0
    retune: bool = True
    tables: int = TABLES.default
    key_hashes: int = KEY_HASHES.default
    permutations: bytes = field(default=b"", repr=False)

    _declaration = DECLARATION

    def __post_init__(self) -> None:
        METHOD.checked(self.method)
        check_settings(self)
        own = self._settings()
        for each in fields(self):
            if each.name not in own and getattr(self, each.name) != each.default:
                raise InvalidTypeError(
                    f"The method {self.method!r} has no setting {each.name}. Leave it out."
                )
        vars(self).update(own)

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in self._settings().items() if name != "permutations")
        return f"Audio({', '.join(shown)})"

    @cached_property
    def _method(self) -> Kind:
        method: type[Kind] = pkgutil.resolve_name(f"fpdb.kinds.audio.{_METHODS[self.method]}")
        return method(**{each.name: getattr(self, each.name) for each in fields(method)})

    def _settings(self) -> dict[str, Any]:
        return {"method": self.method} | self._method._settings()

    def _with(self, method: Kind) -> Self:
        return self if method is self._method else replace(self, **method._settings())

    def _for_size(self, size: Size) -> Self:
        return self._with(self._method._for_size(size))

    def _tune(self, view: View, samples: Iterable[Any] | None, **targets: Any) -> Tuning:
        tuning = self._method._tune(view, samples, **targets)
        return replace(tuning, before=self, after=self._with(tuning.after))

    def _monitor(self, read: ViewOpener, source: Any, **options: Any) -> Iterator[Occurrence]:
        if isinstance(source, Fingerprint):
            raise InvalidTypeError("A monitor needs the sound itself. Pass a fingerprint to search instead.")
        return self._method._monitor(read, source, **options)

    # The rest is the method's alone.

    @property
    def _format(self) -> str:
        return self._method._format

    @property
    def _layout(self) -> Layout:
        return self._method._layout

    @property
    def _index_identity(self) -> object:
        return self._method._index_identity

    def _describe(self, size: Size) -> dict[str, Any]:
        return {"method": self.method} | self._method._describe(size)

    def _extract(self, value: Any) -> tuple[bytes, Metadata]:
        return self._method._extract(value)

    def _check_fingerprint(self, fingerprint: bytes) -> None:
        self._method._check_fingerprint(fingerprint)

    def _is_outdated(self, fingerprint: bytes) -> bool:
        return self._method._is_outdated(fingerprint)

    def _keys(self, fingerprints: Rows) -> Iterator[Keys]:
        return self._method._keys(fingerprints)

    def _prepare(self, values: Sequence[Any], **options: Any) -> Any:
        return self._method._prepare(values, **options)

    def _search(self, view: View, queries: Any, k: int | None) -> list[list[Hit]]:
        return self._method._search(view, queries, k)

    def _explain(self, view: View, queries: Any, k: int | None) -> dict[str, Any]:
        return self._method._explain(view, queries, k)

    def _duplicates(self, view: View, fingerprints: Rows, **options: Any) -> list[list[Hit]]:
        return self._method._duplicates(view, fingerprints, **options)
