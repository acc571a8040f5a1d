"""Ray nodes on this machine, each made by `ray start` in a session of its own, on loopback only."""

import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parent.parent
PATIENCE = 300  # seconds; a busy machine is slow, and no test depends on speed

# A node's processes work in the folder that plays its disk, so on Linux this path differs from node to node.
OWN_DISK = Path("/proc/self/cwd")

ENVIRONMENT = {
    "PYTHONPATH": str(ROOT),
    "RAY_AUTH_TOKEN": secrets.token_hex(32),  # or Ray would want one in the home folder
    "OPENBLAS_NUM_THREADS": "1",
    "RAY_worker_niceness": "0",
    "RAY_memory_monitor_refresh_ms": "0",
    "RAY_worker_register_timeout_seconds": str(PATIENCE),
    "RAY_agent_register_timeout_ms": str(1000 * PATIENCE),
    "RAY_raylet_start_wait_time_s": str(PATIENCE),
    "RAY_health_check_timeout_ms": str(1000 * PATIENCE),
    "RAY_health_check_period_ms": "500",
    "RAY_idle_worker_killing_time_threshold_ms": str(1000 * PATIENCE),
}


class Nodes:
    def __init__(self, disks):
        self.disks = disks
        self.processes = {}

    def start(self):
        self.temporary = tempfile.mkdtemp(prefix="ray")  # short, for the sake of the sockets in it
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        self.address = f"127.0.0.1:{port}"
        self._run(0, "--head", f"--port={port}", "--include-dashboard=false", f"--temp-dir={self.temporary}")
        for node in range(1, len(self.disks)):
            self.start_node(node)

    def start_node(self, node):
        self._run(node, f"--address={self.address}")

    def _run(self, node, *options):
        log = Path(self.temporary, f"node-{node}.log")
        options += (
            "--num-cpus=1",
            "--num-gpus=0",
            "--object-store-memory=100000000",
            "--disable-usage-stats",
        )
        options += ("--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0")
        # A node gives its helpers 15 seconds to start, which a busy machine can miss.
        assert any(self._has_started(node, log, options) for _ in range(5)), log.read_text()

    def _has_started(self, node, log, options):
        with log.open("w") as output:
            process = self.processes[node] = subprocess.Popen(
                [sys.executable, "-u", __file__, "--block", "--include-log-monitor=false", *options],
                cwd=self.disks[node],
                env=os.environ | ENVIRONMENT,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        deadline = time.monotonic() + PATIENCE
        while "Ray runtime started" not in log.read_text():
            if process.poll() is not None or time.monotonic() > deadline:
                self.kill_node(node)
                return False
            time.sleep(0.1)
        return True

    def kill_node(self, node):
        """As a power cut would."""
        process = self.processes.pop(node)
        # Workers have process groups of their own, but are in the session that the node began.
        for pid in [int(entry) for entry in os.listdir("/proc") if entry.isdigit()]:
            with suppress(OSError):
                if os.getsid(pid) == process.pid:
                    os.kill(pid, signal.SIGKILL)
        process.communicate()

    def kill(self):
        for node in list(self.processes):
            self.kill_node(node)
        shutil.rmtree(self.temporary, ignore_errors=True)


def _end_with_parent():
    sys.stdin.read()
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    from ray.scripts.scripts import start

    from fpdb.cluster.confinement import confined

    threading.Thread(target=_end_with_parent, daemon=True).start()
    with confined():
        start()
