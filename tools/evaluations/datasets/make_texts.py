#!/usr/bin/env python3
"""Make a corpus of real texts: the paragraphs of the manuals of Linux, Python and Perl, as Debian ships them.

Usage: make_texts.py OUT.jsonl [--texts N]      Needs `apt-get update` on Debian 12.

The manuals repeat themselves as corpora do: in licences, in release notes, and about similar devices.
"""

import argparse
import json
import random
import re
from pathlib import Path

import debian

PACKAGES = {"linux-doc-6.1": ".txt", "python3.11-doc": ".txt", "perl-doc": ".pod"}
LEAST_WORDS = 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--texts", type=int, default=100_000)
    args = parser.parse_args()
    paragraphs = [
        " ".join(paragraph.split())
        for package, suffix in PACKAGES.items()
        for path in debian.files(package, suffix)
        for paragraph in re.split(r"\n\s*\n", path.read_text(errors="replace"))
        if len(re.findall(r"\w+", paragraph)) >= LEAST_WORDS
    ]
    chosen = sorted(random.Random(0).sample(range(len(paragraphs)), min(args.texts, len(paragraphs))))
    with open(args.out, "w") as out:
        out.writelines(
            json.dumps({"id": n, "text": paragraphs[each]}) + "\n" for n, each in enumerate(chosen)
        )
    print(f"{len(chosen):,} of {len(paragraphs):,} paragraphs")


if __name__ == "__main__":
    main()
