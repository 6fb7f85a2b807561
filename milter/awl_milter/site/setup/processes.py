"""Finds a running server in /proc, and has it read its settings again."""

import os
import signal
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from awl_milter.settings.sockets import Endpoint

_PROC = Path("/proc")
_PATIENCE = 60
_LISTENING = "0A"


def _read(pid: int, name: str) -> str:
    try:
        return (_PROC / str(pid) / name).read_text(errors="surrogateescape")
    except OSError:
        return ""


def _parent(pid: int) -> int:
    return int([*_read(pid, "stat").rpartition(")")[2].split(), "0", "0"][1])


def _all() -> list[int]:
    return [int(name) for name in os.listdir(_PROC) if name.isdecimal()] if _PROC.is_dir() else []


def _is_here(pid: int) -> bool:
    """Not in a container or a chroot, whose /etc is another."""
    try:
        return os.path.samefile(_PROC / str(pid) / "root/etc", "/etc")
    except OSError:
        return False


def arguments(pid: int) -> list[str]:
    return _read(pid, "cmdline").rstrip("\0").split("\0")


def option(pid: int, name: str) -> str | None:
    """The path that the process was given with this option."""
    words = [part for word in arguments(pid) for part in (word.split("=", 1) if word.startswith("--") else [word])]
    return os.path.join(_PROC, str(pid), "cwd", words[words.index(name) + 1]) if name in words[:-1] else None


def variable(pid: int, name: str) -> str | None:
    prefix = f"{name}="
    return next((item[len(prefix) :] for item in _read(pid, "environ").split("\0") if item.startswith(prefix)), None)


def running(program: str) -> list[int]:
    """The main processes of that program or script."""
    found = [pid for pid in _all() if _read(pid, "comm").strip() == program or _is_script(pid, program)]
    return [pid for pid in found if _parent(pid) not in found and _is_here(pid)]


def _is_script(pid: int, program: str) -> bool:
    first, *rest = " ".join(arguments(pid)).split() or [""]
    script = next((word for word in rest if not word.startswith("-")), "")
    return os.path.basename(first).startswith("perl") and os.path.basename(script) == program


def listener(endpoint: Endpoint) -> int | None:
    """The main process of whatever listens there."""
    sockets = {f"socket:[{inode}]" for inode in _inodes(endpoint)}
    found = [pid for pid in _all() if sockets and _is_here(pid) and not sockets.isdisjoint(_open_files(pid))]
    return next((pid for pid in found if _parent(pid) not in found and pid != 1), None)


def _inodes(endpoint: Endpoint) -> Iterator[str]:
    for table in ("unix",) if endpoint.path else ("tcp", "tcp6"):
        for row in map(str.split, _read(os.getpid(), f"net/{table}").splitlines()[1:]):
            if endpoint.path and row[7:] == [endpoint.path]:
                yield row[6]
            elif not endpoint.path and row[3] == _LISTENING and row[1].endswith(f":{endpoint.port:04X}"):
                yield row[9]


def _open_files(pid: int) -> Iterator[str]:
    with suppress(OSError):
        for link in (_PROC / str(pid) / "fd").iterdir():
            with suppress(OSError):
                yield os.readlink(link)


def hang_up(pid: int) -> None:
    os.kill(pid, signal.SIGHUP)


def renew_workers(pid: int) -> None:
    """HUP, and wait for workers that have the new settings."""
    old = _children(pid)
    hang_up(pid)
    deadline = time.monotonic() + _PATIENCE
    while not _children(pid) - old:
        if not _read(pid, "cmdline") or time.monotonic() > deadline:
            raise OSError(f"process {pid} did not come back after a HUP; see its log")
        time.sleep(0.2)


def _children(pid: int) -> set[int]:
    return {child for child in _all() if _parent(child) == pid}
