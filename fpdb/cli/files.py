"""Find the files that a command is to read, and tell what sort each is."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator

from fpdb.cli.console import describe

STDIN = "-"

_SUFFIXES = {
    "audio": """aac ac3 adts aif aifc aiff alac amr ape au awb bwf caf dff dsf dts eac3 flac gsm m4a m4b m4r
        mka mlp mp1 mp2 mp3 mpa mpc oga ogg oma opus ra rf64 shn snd sph spx tak thd tta voc w64 wav wave weba
        wma wv""",
    "video": "3g2 3gp asf avi f4v flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv rm rmvb vob webm wmv",
    "image": """apng avif bmp gif heic heif j2k jfif jp2 jpe jpeg jpg pbm pgm png pnm ppm psd qoi tga tif
        tiff webp""",
    "array": "npy",
    "table": "csv hashes hex tab tsv",
    "records": "jsonl ndjson",
    "text": "markdown md rst text txt",
}
_SORT_OF_SUFFIX = {f".{suffix}": sort for sort, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SIGNATURES = {
    "image": rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF....WEBP|....ftyp(avif|heic|mif1)",
    "audio": rb"ID3[\2-\4]|fLaC|OggS\0|RIFF....WAVE|FORM....AIF|....ftypM4[AB]|\xff[\xfb\xf3\xf1]",
    "video": rb"....ftyp|\x1a\x45\xdf\xa3|RIFF....AVI |G@.{186}G.{187}G",
    "array": rb"\x93NUMPY",
}

SORTS = {
    "audio": {"audio", "video"},
    "covers": {"audio", "video"},
    "images": {"image"},
    "bits": {"array", "table", "records", "text"},
    "sets": {"records", "text"},
}
"""The sorts of file that each kind reads."""


def sort_of(path: str) -> str | None:
    """By its suffix, or by its first bytes if the suffix says nothing."""
    return _SORT_OF_SUFFIX.get(os.path.splitext(path)[1].lower()) or sort_by_content(path)


def sort_by_content(path: str) -> str | None:
    if path == STDIN or not os.path.isfile(path):  # looking into a pipe would take the bytes away
        return None
    try:
        with open(path, "rb") as file:
            start = file.read(512)
    except OSError:
        return None
    return next((sort for sort, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


def expand(paths: Iterable[str], sorts: Collection[str], fail: Callable[[str], None]) -> Iterator[str]:
    """The paths, with each folder replaced by the files of these sorts in it."""
    for path in paths:
        if path != STDIN and os.path.isdir(path):
            yield from (file for file in walk(path, fail) if sort_of(file) in sorts)
        else:
            yield path


def walk(top: str, fail: Callable[[str], None]) -> Iterator[str]:
    """The files below a folder in order of name, but for hidden ones.

    Links are followed after all else and no folder is entered twice, so loops end and real names win.
    """
    folders = [top]
    links: list[str] = []
    entered = set()
    while folders or links:
        folder = folders.pop() if folders else links.pop(0)
        try:
            status = os.stat(folder)
            if (status.st_dev, status.st_ino) in entered:
                continue
            entered.add((status.st_dev, status.st_ino))
            with os.scandir(folder) as listing:
                entries = sorted((e for e in listing if not e.name.startswith(".")), key=lambda e: e.name)
        except OSError as error:
            fail(describe(error, folder))
            continue
        inner = []
        for entry in entries:
            if not entry.is_symlink():
                if entry.is_dir():
                    inner.append(entry.path)
                elif entry.is_file():
                    yield entry.path
            elif not os.path.isdir(entry.path):
                # A broken link to a track is worth an error. A link to a pipe would hang its reader.
                if os.path.isfile(entry.path) or not os.path.exists(entry.path):
                    yield entry.path
            elif not _encloses(entry.path, top):
                links.append(entry.path)
        folders.extend(reversed(inner))


def _encloses(folder: str, other: str) -> bool:
    return os.path.join(os.path.realpath(other), "").startswith(os.path.join(os.path.realpath(folder), ""))


def is_gone(path: str) -> bool:
    """Whether the file is certainly not there, rather than out of reach."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return True
    except (OSError, ValueError):
        pass
    return False
