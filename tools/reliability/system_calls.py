"""Fail, and then kill, a process at each system call of an operation in turn.

While the victim is stopped at that call, a second process opens the database and commits, or waits to. After
a failure the victim must be able to go on. Each case runs with and without a third process that has the
database open throughout.
"""

import argparse
import errno
import itertools
import os
import shutil
import signal
import tempfile
import time
from collections import Counter
from contextlib import nullcontext, suppress
from pathlib import Path
from random import Random

import fpdb
from fpdb.errors import StateError
from tools.reliability import ledger as ledgers
from tools.reliability.ledger import Ledger, fork
from tools.reliability.tracing import Traced

OPERATIONS = ("open", "open read-only", "commit", "compact", "backup")
INFALLIBLE = {"brk", "clock_gettime", "futex", "prlimit", "rt_sigaction", "rt_sigprocmask"}
INFALLIBLE |= {"getpid", "gettid", "getuid", "geteuid", "getgid", "getegid"}
ERRORS = {"mmap": errno.ENOMEM, "openat": errno.EMFILE, "pwrite": errno.ENOSPC, "writev": errno.ENOSPC}
HANG_SECONDS = 120


def victim(ledger, path, operation, traced):
    def act():
        if operation == "commit":
            ledger.commit(db)
        elif operation == "compact":
            with suppress(StateError):  # another process has it open
                db.compact()
        elif operation == "backup":
            db.backup(path.with_name("backup"))
            path.with_name("backed up").touch()
        else:
            fpdb.open(path, readonly=operation != "open").close()

    signal.alarm(HANG_SECONDS)
    db = None if operation.startswith("open") else fpdb.open(path)
    with ledger.watching(f"failure in {operation}", (fpdb.Error, OSError, MemoryError)), traced:
        act()
    with ledger.watching(f"after a failure in {operation}"), db or fpdb.open(path) as db:
        ledger.commit(db)


def witness(ledger, path, context):
    signal.alarm(HANG_SECONDS)
    with ledger.watching(context), fpdb.open(path) as db:
        ledger.ask(db)
        ledger.commit(db)


def until_ended_or_waiting(process):
    while Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] not in "SZ":
        time.sleep(0.0005)


def inject(ledger, path, operation, fault, place):
    """Whether the fault could be injected at that call, or None if the operation has fewer calls."""
    context = f"{fault} in {operation}"
    child = Traced(lambda traced: victim(ledger, path, operation, traced))
    call = next(itertools.islice(child.calls(), place, None), None)
    if call is None or (fault == "failure" and call in INFALLIBLE):
        os.kill(child.pid, signal.SIGKILL)
        os.waitpid(child.pid, 0)
        return call and False
    until_ended_or_waiting(second := fork(witness, ledger, path, f"beside a {context}"))
    if fault == "kill":
        os.kill(child.pid, signal.SIGKILL)
    else:
        child.fail(ERRORS.get(call, errno.EIO), after_effect=call in ("close", "munmap"))
        child.release()
    ledger.reap(child.pid, context, (-signal.SIGKILL if fault == "kill" else 0,))
    ledger.reap(second, f"beside a {context}")
    return True


def case(folder, operation, fault, bystander, place, findings):
    work = folder / "case"
    path = shutil.copytree(folder / "original", work / "db")
    ledger = Ledger(work / "findings", 1 << 13)
    ledger.acknowledge(ledgers.GROUPS)
    with fpdb.open(path) if bystander else nullcontext() as db:
        if injected := inject(ledger, path, operation, fault, place):
            with ledger.watching(f"after a {fault} in {operation}"):
                if db:
                    ledger.ask(db)
                    ledger.commit(db)
                ledger.audit(path)
                if (work / "backup").exists() or (work / "backed up").exists():
                    ledger.audit(work / "backup", ledgers.GROUPS)
    findings += ledger.close()
    shutil.rmtree(work)
    return injected


def run(operations=OPERATIONS, step=1, seed=0):
    """With a `step` above 1, the faults are that many calls apart, from a random one on."""
    random, tally, findings = Random(seed), Counter(), Counter()
    with tempfile.TemporaryDirectory(dir=ledgers.MEMORY) as name, ledgers.small_scale():
        folder = Path(name)
        ledgers.create(folder / "original")
        with fpdb.open(folder / "original") as db:  # so that no child spends its life importing
            ledgers.state_of(db), db.check(), db.backup(folder / "warm")
        for operation, fault, bystander in itertools.product(operations, ("failure", "kill"), (False, True)):
            if bystander and operation == "compact":
                continue  # which would only refuse
            for place in itertools.count(random.randrange(step), step):
                if (injected := case(folder, operation, fault, bystander, place, findings)) is None:
                    break
                tally[f"{fault}s in {operation}"] += injected
    return tally, findings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--operation", action="append", choices=OPERATIONS, help="by default all")
    parser.add_argument("--step", type=int, default=1, help="inject only at every so many calls")
    arguments = parser.parse_args()
    tally, findings = run(arguments.operation or OPERATIONS, arguments.step)
    ledgers.conclude(tally + Counter({"faults in all": tally.total()}), findings)


if __name__ == "__main__":
    main()
