"""What `info` says."""

from typing import Any

from fpdb.reading import kind_of
from fpdb.store import Progress, View
from fpdb.store.occupancy import occupancy

_QUICK_BYTES = 1 << 25


def describe(view: View, tables: bool | None, progress: Progress) -> dict[str, Any]:
    kind, segments = kind_of(view), view.state.segments
    used_bytes, file_bytes = view.reading.used_bytes(), view.reading.file_size()
    counted = used_bytes <= _QUICK_BYTES if tables is None else tables
    return {
        "path": view.reading.path,
        "kind": kind._declaration.label,
        "format_version": view.state.format_version,
        "items": len(view),
        "outdated_items": kind._count_outdated(view),
        "settings": kind._describe(view.collection),
        "segments": len(segments),
        "removed_items": sum(segment.dead_rows for segment in segments),
        "live_bytes": sum(segment.size - segment.dead_size for segment in segments),
        "dead_bytes": sum(segment.dead_size for segment in segments),
        "free_bytes": max(file_bytes - used_bytes, 0),
        "file_bytes": file_bytes,
        "tables": _tables(view, progress) if counted else None,
    }


def _tables(view: View, progress: Progress) -> list[dict[str, int]]:
    figures, count = [], len(view.state.layout.key_bits)
    for table in range(count):
        figures.append(occupancy(view, table))
        progress(table + 1, count)
    return figures
