"""Starts pinned processes, and reads what they use."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

CORES = sorted(os.sched_getaffinity(0))
# The server under test has one core. The load and the source share another.
SERVER_CORE, LOAD_CORE = CORES[-1:], CORES[:1]


class Failed(Exception):
    """A measurement that cannot be trusted."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def pinned(cores: list[int], command: list[str]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(cores: list[int], command: list[str], port: int) -> Iterator[int]:
    """Gives the id of a process that listens on `port`."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(pinned(cores, command), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + 60
            while not is_listening(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise Failed(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.02)
            yield process.pid
        finally:
            process.terminate()
            process.wait()


def family(pids: list[int]) -> list[int]:
    """The processes and all their descendants."""
    parents = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with suppress(FileNotFoundError, ProcessLookupError):
            parents[int(name)] = int(Path(f"/proc/{name}/stat").read_text().rpartition(")")[2].split()[1])
    found = list(pids)
    for pid in found:
        found += [child for child, parent in parents.items() if parent == pid]
    return found


def cpu_seconds(pids: list[int]) -> float:
    """User and system time, of ended threads too."""
    # The id that clock_getcpuclockid(3) gives on Linux. /proc counts only hundredths of a second.
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in family(pids))


def memory_field(pid: int, file: str, name: str) -> int:
    """A figure of /proc, in bytes."""
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(f"{name}:"))


def resident_bytes(pids: list[int]) -> int:
    """A page that several of the processes share counts once."""
    return sum(memory_field(pid, "smaps_rollup", "Pss") for pid in family(pids))


def file_bytes(folder: Path) -> int:
    # It complains of files that are evicted under it, and goes on.
    return int(subprocess.run(["du", "-sB1", folder], check=False, capture_output=True).stdout.split()[0])
