"""Names and amounts as people read them, for the command and for the page of duplicates."""

import os
import re
import shlex

# Control characters, line separators, marks that reorder text, and the bytes of names that are not UTF-8.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str, keep: str = "") -> str:
    """The text, with all that a terminal would obey rather than show written as escapes."""

    def escape(found: re.Match[str]) -> str:
        character = found[0]
        if "\udc80" <= character <= "\udcff":
            return f"\\x{ord(character) - 0xDC00:02x}"
        return character if character in keep else character.encode("unicode_escape").decode()

    return text if text.isprintable() else _UNPRINTABLE.sub(escape, text)


def shell_word(text: str) -> str:
    """The text as one argument of a command that the user may copy. cmd.exe knows only double quotes."""
    if os.name != "nt":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\=+-]+", text):
        return text
    # Windows programs halve the backslashes before a quotation mark, and no others.
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + '\\"' * len(found[2]), text) + '"'


def cause_of(error: OSError) -> str:
    """Windows says that a folder may not be opened as a file, where others say what it is."""
    if isinstance(error, PermissionError) and error.filename and os.path.isdir(error.filename):
        return "Is a directory"
    return error.strerror or str(error)


def clock(seconds: float) -> str:
    """1:01.25, or 2:03:04.00 from an hour on."""
    minutes, hundredths = divmod(round(abs(seconds) * 100), 6000)
    hours, minutes = divmod(minutes, 60)
    sign = "-" if seconds <= -0.005 else ""
    return f"{sign}{f'{hours}:{minutes:02}' if hours else minutes}:{hundredths / 100:05.2f}"


def size(size_in_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size_in_bytes < 999.5 or unit == "PB":
            break
        size_in_bytes /= 1000
    return f"{size_in_bytes:.3g} {unit}"
