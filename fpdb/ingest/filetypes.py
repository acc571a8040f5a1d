"""The types of file that kinds can declare, and how they are told apart."""

import os
import re

_SUFFIXES = {
    "audio": """aac ac3 adts aif aifc aiff alac amr ape au awb bwf caf dff dsf dts eac3 flac gsm m4a m4b m4r
        mka mlp mp1 mp2 mp3 mpa mpc oga ogg oma opus ra rf64 shn snd sph spx tak thd tta voc w64 wav wave weba
        wma wv""",
    "video": "3g2 3gp asf avi f4v flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv rm rmvb vob webm wmv",
    "image": """apng avif bmp gif heic heif hif j2k jfif jp2 jpe jpeg jpg jxl pbm pgm png pnm ppm psd qoi tga
        tif tiff webp
        3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 rwl sr2 srf srw x3f""",
    "array": "npy",
    "table": "csv hashes hex parquet pq tab tsv xlsm xlsx",
    "records": "json jsonl ndjson",
    "text": "markdown md rst text txt",
    "document": "docx htm html odt pdf xhtml",
}
_TYPE_OF_SUFFIX = {f".{suffix}": name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SIGNATURES = {
    "image": rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF....WEBP|....ftyp(avi[fs]|hei[cx]|m[is]f1|crx )"
    rb"|\xff\x0a|....JXL \r\n",
    "audio": rb"ID3[\2-\4]|fLaC|OggS\0|RIFF....WAVE|FORM....AIF|....ftypM4[AB]|\xff[\xfb\xf3\xf1]",
    "video": rb"....ftyp|\x1a\x45\xdf\xa3|RIFF....AVI |G@.{186}G.{187}G",
    "array": rb"\x93NUMPY",
    "table": rb"PAR1\x15",
    "document": rb"%PDF-\d",
}

COMPRESSIONS = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}
MEDIA = ("audio", "video", "image")
SIGNATURE_BYTES = 512
NOUNS = {
    "audio": "audio",
    "video": "a video",
    "image": "an image",
    "array": "an array",
    "table": "a table",
    "document": "a document",
}


def suffix_of(path: str) -> str:
    """In lower case. That of a compressed list or text is the one it would have if it were unpacked."""
    stem, suffix = os.path.splitext(path.lower())
    inner = os.path.splitext(stem)[1]
    return inner if suffix in COMPRESSIONS and _TYPE_OF_SUFFIX.get(inner) not in (None, *MEDIA) else suffix


def by_suffix(path: str) -> str | None:
    return _TYPE_OF_SUFFIX.get(suffix_of(path))


def by_content(start: bytes) -> str | None:
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)
