"""Runs the other servers' own tools, and finds their running processes.

A copy of a server's folder names the same pid file as the original, but does not count as running.
"""

import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil

from awl_milter.settings.sockets import Endpoint

_PATIENCE = 30
_TIME_TO_SETTLE = 60


def find(program: str) -> str | None:
    return shutil.which(program) or shutil.which(program, path="/usr/sbin:/usr/local/sbin")


def same(one: str | None, other: str | None) -> bool:
    """Whether two paths lead to one place."""
    return bool(one and other and os.path.realpath(one) == os.path.realpath(other))


def attempt(command: list[str], given: str = "", patience: float = _PATIENCE) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, input=given, capture_output=True, text=True, errors="replace", timeout=patience, check=False
        )
    except subprocess.TimeoutExpired:
        raise OSError(f"{command[0]} does not answer") from None


def run(command: list[str], given: str = "") -> str:
    """Its output. Raises OSError if it fails and says why: postmap exits with 1, silently, for "not found"."""
    done = attempt(command, given)
    complaints = [line for line in done.stderr.splitlines() if line.strip() and ": warning: " not in line]
    if done.returncode and complaints:
        raise OSError(complaints[0])
    return done.stdout


def arguments(pid: int) -> list[str]:
    with suppress(psutil.Error):
        return psutil.Process(pid).cmdline() or [""]
    return [""]


def option(pid: int, name: str) -> str | None:
    """The path that the process was given with this option."""
    words = [part for word in arguments(pid) for part in (word.split("=", 1) if word.startswith("--") else [word])]
    return os.path.join(f"/proc/{pid}/cwd", words[words.index(name) + 1]) if name in words[:-1] else None


def variable(pid: int, name: str) -> str | None:
    with suppress(psutil.Error):
        return psutil.Process(pid).environ().get(name)
    return None


def running(program: str) -> list[int]:
    """The main processes of that program or Perl script."""
    found = []
    for process in psutil.process_iter(["name"]):
        first, *rest = " ".join(arguments(process.pid)).split() or [""]
        script = next((word for word in rest if not word.startswith("-")), "") if "perl" in first else ""
        if program in (process.info["name"], os.path.basename(script)):
            found.append(_main(process.pid))
    return [pid for pid in dict.fromkeys(found) if pid]


def listener(endpoint: Endpoint) -> int | None:
    """The main process of whatever listens there."""
    for socket in psutil.net_connections("unix" if endpoint.path else "tcp"):
        address = str(socket.laddr) if endpoint.path else socket.status == "LISTEN" and socket.laddr and socket.laddr[1]
        if socket.pid and address == (endpoint.path or endpoint.port):
            return _main(socket.pid)
    return None


def _main(pid: int) -> int | None:
    """The parent of a worker. None for a process in a container or a chroot, whose /etc is another."""
    with suppress(psutil.Error, OSError):
        process = psutil.Process(pid)
        parent = process.parent()
        is_worker = parent and parent.name().split()[:1] == process.name().split()[:1]
        if os.path.samefile(f"/proc/{pid}/root/etc", "/etc"):
            return parent.pid if parent and is_worker else pid
    return None


def renew_workers(pid: int) -> None:
    """HUP, and wait for workers that have the new settings."""
    deadline = time.monotonic() + _TIME_TO_SETTLE
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        old = set(process.children())
        process.send_signal(signal.SIGHUP)
        while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            if set(process.children()) - old:
                return
            time.sleep(0.2)
    raise OSError(f"process {pid} did not come back after a HUP; see its log")


def from_pid_file(path: str, program: str) -> int | None:
    with suppress(OSError, ValueError):
        pid = int(Path(path).read_text())
        return pid if program in arguments(pid)[0] else None
    return None


def dovecot_runs(file: str) -> bool:
    """On this dovecot.conf."""
    doveconf = find("doveconf")
    base = run([doveconf, "-c", file, "-h", "base_dir"]).strip() if doveconf else ""
    return bool(from_pid_file(f"{base}/master.pid", "dovecot")) and same(f"{base}/dovecot.conf", file)


def postfix_runs(folder: str) -> bool:
    if not (postconf := find("postconf")):
        return False
    usual = run([postconf, "-dh", "config_directory"]).strip()
    queue = run([postconf, "-c", folder, "-xh", "queue_directory"]).strip()
    with suppress(OSError):
        if not same(folder, usual) and same(queue, run([postconf, "-c", usual, "-xh", "queue_directory"]).strip()):
            return False
    pid = from_pid_file(f"{queue}/pid/master.pid", "master")
    return pid is not None and same(variable(pid, "MAIL_CONFIG") or folder, folder)  # only root can tell
