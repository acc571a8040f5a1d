"""Log each advert that a station plays, and total the airtime.

python examples/radio_monitor.py adverts/ monday.mp3
arecord -f cd | python examples/radio_monitor.py adverts/ -
"""

import contextlib
import sys
from collections import Counter
from pathlib import Path

import fpdb


def main(adverts: str, broadcast: str) -> None:
    airtime: Counter[str] = Counter()
    with fpdb.create("adverts.fpdb", fpdb.Audio(), exist_ok=True) as db:
        # Only new and changed files are read, so this is quick from the second run on.
        db.add_files([adverts], prune=True)
        with contextlib.suppress(KeyboardInterrupt):  # which is how a live stream ends
            for play in db.monitor(sys.stdin.buffer if broadcast == "-" else broadcast):
                advert = Path(str(play.name)).stem
                print(f"{play.start:8.1f} to {play.end:8.1f} s  {advert}", flush=True)
                airtime[advert] += play.end - play.start
    for advert, seconds in airtime.most_common():
        print(f"{seconds:8.0f} s in all of {advert}")


if __name__ == "__main__":
    main(*sys.argv[1:])
