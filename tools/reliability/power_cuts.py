"""Record a database's writes, syncs and renames, and open it as it could be after a power cut at any point.

Only what a sync has covered is sure to be on the disk. Every other sector, and every other change of a
folder's entries, may be there or not, and sectors may have been written in any order. The lock file, which
is written through memory, may hold any of its earlier contents.
"""

import argparse
import os
import shutil
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

import fpdb
from tools.reliability import ledger as ledgers
from tools.reliability.ledger import BrokenPromiseError, Ledger
from tools.reliability.tracing import Traced

SECTOR = 512
DATABASE, BACKUPS = "new/folders/db", ("backups/first", "mount point", "rebuilt")


def history(root, notes):
    """The operations, each of which notes what it has acknowledged: a path, and a commit's number."""

    def acknowledge(path):
        notes.write(f"{path}:{number}\n".encode())

    def commit(times):
        nonlocal number
        for _ in range(times):
            ledgers.put(db, number := number + 1)
            acknowledge(DATABASE)

    number = 0
    with fpdb.create(root / DATABASE, fpdb.Bits(64)) as db:
        acknowledge(DATABASE)
        commit(6)
        db.backup(root / BACKUPS[0])
        acknowledge(BACKUPS[0])
        db.compact()
        commit(2)
        db.reindex(fpdb.FingerprintHash(8))
        commit(2)
        db.backup(root / BACKUPS[1])
        acknowledge(BACKUPS[1])
        db.backup(root / BACKUPS[2])
    # A rename that nobody syncs, as when a compaction is killed just after it.
    os.replace(root / BACKUPS[2] / "data.mdb", root / DATABASE / "data.mdb")
    with fpdb.open(root / DATABASE) as db:
        commit(2)


@dataclass
class Change:
    """Bytes written to a file, or entries of folders that changed in one step."""

    inode: int  # whose sync makes it durable
    offset: int = 0
    data: bytes = b""
    entries: dict = field(default_factory=dict)  # (folder, name): inode, or None if removed
    durable_from: float = float("inf")  # the first moment


@dataclass
class Moment:
    changes: int  # how many have been made
    acknowledged: dict
    lock_file: bytes


class Recording:
    def __init__(self, root):
        self.changes, self.moments, self.syncs = [], [], 0
        self.root, self.folders = root.stat().st_ino, {root.stat().st_ino}
        self._files = {}  # kept open, so that no inode is used twice
        self._entries = self.initial = self._survey(root)
        notes_path = root.with_name("acknowledged")
        with notes_path.open("wb", buffering=0) as notes:

            def work(traced):
                with traced:
                    history(root, notes)

            child = Traced(work)
        for call in child.calls():
            descriptor, offset = child.arguments()
            if (result := child.complete()) >= 0:
                self._record(root, notes_path, call, Path(f"/proc/{child.pid}"), descriptor, offset, result)
        child.release()
        assert os.waitpid(child.pid, 0)[1] == 0
        for descriptor in self._files.values():
            os.close(descriptor)

    def _survey(self, root):
        entries = {}
        for path in root.rglob("*"):
            inode = entries[path.parent.stat().st_ino, path.name] = path.stat().st_ino
            if inode not in self._files:
                self._files[inode] = os.open(path, os.O_RDONLY)
            if path.is_dir():
                self.folders.add(inode)
        return entries

    def _record(self, root, notes, call, process, descriptor, offset, result):
        def note_moment():
            lines = (line.split(":") for line in notes.read_text().splitlines())
            lock = root / DATABASE / "lock.mdb"
            held = lock.read_bytes() if lock.exists() else b""
            self.moments.append(Moment(len(self.changes), {path: int(n) for path, n in lines}, held))

        def make_durable(changes):
            self.syncs += 1
            for change in changes:
                change.durable_from = min(change.durable_from, len(self.moments))
            note_moment()

        if call in ("write", "writev", "pwrite", "pwritev"):
            inode = (process / f"fd/{descriptor}").stat().st_ino
            position, flags = (process / f"fdinfo/{descriptor}").read_text().split()[1:4:2]
            if inode in self._files:
                offset = offset if call.startswith("p") else int(position) - result
                self.changes.append(Change(inode, offset, os.pread(self._files[inode], result, offset)))
            note_moment()
            if int(flags, 8) & os.O_DSYNC:
                make_durable(self.changes[-1:])
        elif call in ("fsync", "fdatasync"):
            inode = (process / f"fd/{descriptor}").stat().st_ino
            make_durable(change for change in self.changes if change.inode == inode)
        elif (entries := self._survey(root)) != self._entries:
            added = dict(entries.items() - self._entries.items())
            changed = dict.fromkeys(self._entries.keys() - entries.keys()) | added
            self.changes.append(Change(next(iter(added or changed))[0], entries=changed))
            self._entries = entries
            note_moment()

    def rebuild(self, target, cut, random):
        """Write the folder as it might be if the power had failed at that moment."""
        share = random.choice([0, 0.1, 0.5, 0.9, 1])
        entries, contents, sure, unsure = dict(self.initial), defaultdict(bytearray), [], []
        for change in self.changes[: self.moments[cut].changes]:
            durable = change.durable_from <= cut
            if durable or random.random() < share:
                entries |= change.entries
            for start in range(0, len(change.data), SECTOR):
                sector = change.inode, change.offset + start, change.data[start : start + SECTOR]
                if durable or random.random() < share:
                    (sure if durable else unsure).append(sector)
        random.shuffle(unsure)
        for inode, offset, data in sure + unsure:
            content = contents[inode]
            content += bytes(max(offset - len(content), 0))
            content[offset : offset + len(data)] = data

        def write(folder, path):
            path.mkdir()
            for (parent, name), inode in entries.items():
                if parent == folder and inode in self.folders:
                    write(inode, path / name)
                elif parent == folder and inode is not None:
                    earlier = random.choice(self.moments[: cut + 1])
                    (path / name).write_bytes(earlier.lock_file if name == "lock.mdb" else contents[inode])

        write(self.root, target)


def examine(ledger, root, acknowledged):
    """A database that nobody was told of may be missing, but nothing may keep it from being made again."""
    for name in (DATABASE, *BACKUPS):
        if name in acknowledged and not (root / name / "data.mdb").exists():
            raise BrokenPromiseError("an acknowledged database is gone")
        if (root / name / "data.mdb").exists():
            ledger.audit(root / name, acknowledged.get(name, 0))
    with fpdb.create(root / DATABASE, fpdb.Bits(64), exist_ok=True) as db:
        ledgers.put(db, number := ledgers.state_of(db) + 1)
        ledger.ask(db, number)


def record(folder):
    (folder / "live" / BACKUPS[1]).mkdir(parents=True)
    with ledgers.small_scale():
        ledgers.create(folder / "warm")  # so that the child's imports are not traced
        return Recording(folder / "live")


def run(folder, recording, states, seed=0):
    """The cuts are spread evenly over the recording."""
    random, ledger, moments = Random(seed), Ledger(folder / "findings"), recording.moments
    with ledgers.small_scale():
        for state in range(states):
            cut = int((state + random.random()) * len(moments) / states)
            recording.rebuild(folder / "cut", cut, random)
            with ledger.watching("after a cut"):
                examine(ledger, folder / "cut", moments[cut].acknowledged)
            shutil.rmtree(folder / "cut")
    tally = {"states": states, "moments": len(moments), "writes and renames": len(recording.changes)}
    return Counter(tally, syncs=recording.syncs), ledger.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=ledgers.MEMORY) as name:
        ledgers.conclude(*run(Path(name), record(Path(name)), arguments.states, arguments.seed))


if __name__ == "__main__":
    main()
