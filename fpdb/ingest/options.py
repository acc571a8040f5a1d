"""The options that say how to read lists, texts and sound."""

import codecs
import dataclasses
import os
from collections.abc import Mapping
from typing import Any, Self

from fpdb.arguments import whole_number
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.kinds.declaration import flag

SPELLINGS = ("hex", "decimal", "binary", "base64", "int8")


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """`read_list` and `add_files` document them. None leaves the choice to the reader."""

    name_column: str | None = None
    value_column: str | None = None
    spelling: str | None = None
    lines: bool = False
    sheet: str | None = None
    encoding: str | None = None
    names: str | None = None
    audio_track: int | None = None
    raw: str | None = None
    # Only the command sets the rest.
    _: dataclasses.KW_ONLY
    reliability: str | None = None
    as_flags: bool = False
    """Whether messages spell options as the command does."""

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """From the keyword arguments of a public call."""
        known = [field.name for field in dataclasses.fields(cls) if not field.kw_only]
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name not in known:
                raise InvalidTypeError(f"There is no option {name!r}. Choose from {', '.join(known)}.")
            if name == "names" and isinstance(value, bytes | os.PathLike):
                values[name] = os.fsdecode(value)
            elif name.endswith("_column") and type(value) is int:
                values[name] = str(value)
            elif name == "audio_track":
                values[name] = whole_number(name, value, 1)
            elif not isinstance(value, wanted := bool if name == "lines" else str):
                raise InvalidTypeError(f"{name} must be a {wanted.__name__}, not {value!r}.")
        if values.get("spelling", "hex") not in SPELLINGS:
            raise InvalidValueError(f"spelling must be one of {', '.join(SPELLINGS)}.")
        if "encoding" in values:
            values["encoding"] = checked_encoding(values["encoding"])
        return cls(**values)

    def spelled(self, name: str, value: str = "") -> str:
        """An option as this user would write it."""
        if self.as_flags:
            return f"{flag(name)} {value}".strip()
        return f"{name}={value!r}" if value else f"{name}="


def checked_encoding(name: str) -> str:
    try:
        "a".encode(name)
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise InvalidValueError(f"{name!r} is not an encoding, such as cp1251 or shift_jis.") from None
