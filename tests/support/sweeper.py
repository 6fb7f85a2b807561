"""Ends the servers of a run that was killed. It is a process of its own, which waits for its input to close."""

import functools
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def signal_family(pid, number):
    """To a process and all below it. PostgreSQL's workers, for one, leave its process group."""
    family = [pid]
    for member in family:
        with suppress(ProcessLookupError, FileNotFoundError):
            os.kill(member, number)
            for children in Path(f"/proc/{member}/task").glob("*/children"):
                family += map(int, children.read_text().split())
    return family


def kill_family(pid):
    for member in signal_family(pid, signal.SIGSTOP):  # frozen first, so that none forks or is orphaned unseen
        with suppress(ProcessLookupError):
            os.kill(member, signal.SIGKILL)
    with suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


@functools.cache
def _sweeper():
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [sys.executable, "-I", __file__]
    return subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True, **quiet)


def watch(target):
    """A child's pid, or the queue of a Postfix, whose master detaches itself."""
    _sweeper().stdin.write(f"+{target}\n".encode())


def forget(target):
    _sweeper().stdin.write(f"-{target}\n".encode())


def _sweep():
    watched = set()
    for line in sys.stdin:
        (watched.add if line[0] == "+" else watched.discard)(line[1:-1])
    for target in watched:
        with suppress(OSError, ValueError):
            if target.isdigit():
                kill_family(int(target))
            else:
                pid = int(Path(target, "pid/master.pid").read_text())
                if os.path.samefile(f"/proc/{pid}/cwd", target):  # the file outlives its master
                    kill_family(pid)


if __name__ == "__main__":
    _sweep()
