"""Which segments merge.

A segment merges with those after it once they are together as large, so a database has about as many
segments as its size has binary digits, and an item is rewritten about as often. A merge is done in memory,
which is why a segment has a largest size. Only neighbours merge, so items keep their order.
"""

from collections.abc import Sequence

from fpdb.store.segment import Segment

MAX_ROWS = 1 << 22
MAX_BYTES = 1 << 27
MAX_POSITIONS = 1 << 24

# Below both, a segment is stored without tables, so that a small commit writes a few pages.
INDEXED_ROWS = 1 << 12
INDEXED_BYTES = 1 << 18


def weight(rows: int, size: int, fingerprint_bytes: int, stride: int) -> float:
    """How much of the largest segment these items would fill."""
    return max(rows / MAX_ROWS, size / MAX_BYTES, fingerprint_bytes / stride / MAX_POSITIONS if stride else 0)


def live_weight(segment: Segment, stride: int) -> float:
    return weight(
        segment.rows - segment.dead_rows,
        segment.size - segment.dead_size,
        segment.fingerprint_bytes - segment.dead_fingerprint_bytes,
        stride,
    )


def deserves_tables(rows: int, size: int) -> bool:
    return rows >= INDEXED_ROWS or size >= INDEXED_BYTES


def is_mostly_dead(segment: Segment) -> bool:
    return 2 * segment.dead_rows > segment.rows or 2 * segment.dead_size > segment.size


def runs(weights: Sequence[float], eager: bool = False) -> list[range]:
    """Split the segments into runs, each of which is to be one segment. `eager` merges all that fits."""
    stack: list[tuple[int, float]] = []  # each run's first segment, and its weight

    def merge_last(eager: bool) -> None:
        chosen, total = len(stack) - 1, stack[-1][1]
        for index in reversed(range(len(stack) - 1)):
            if total + stack[index][1] > 1:
                break
            if eager or total >= stack[index][1]:
                chosen = index
            total += stack[index][1]
        stack[chosen:] = [(stack[chosen][0], sum(weight for _, weight in stack[chosen:]))]

    for entry in enumerate(weights):
        stack.append(entry)
        merge_last(eager)
        if len(stack) > 2 and stack[-1][1] + stack[-2][1] > 1:
            # Nothing will join the small runs before a full one any more.
            full = stack.pop()
            merge_last(eager=True)
            stack.append(full)
    starts = [start for start, _ in stack]
    return list(map(range, starts, [*starts[1:], len(weights)]))
