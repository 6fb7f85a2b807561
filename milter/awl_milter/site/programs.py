"""Runs the other servers' own tools."""

import os
import shutil
import subprocess

_PATIENCE = 30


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
