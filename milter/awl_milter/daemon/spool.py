"""The folder in which users' reports wait. conf/dovecot/awl-milter-report and `add` write it, to the same limits.

A report is a file NUMBER.PID.KIND.USER.eml that holds the start of the message. It appears whole,
and its number is above those of all that wait. Files with other names are left alone.

KIND says what the user did with the message:

spam, ham           Moved it to Junk; moved it from Junk to the inbox.
out                 Moved it from Junk to another folder, or stored it in such a folder.
in-junk, in-inbox   Stored it there, as Outlook does to move a message, and as a migration does.
"""

import os
import re
import stat
import time
from contextlib import suppress
from typing import NamedTuple

KINDS = ("spam", "ham", "out", "in-junk", "in-inbox")
KEPT_BYTES = 128 << 10
_MOST, _MOST_A_USER = 5000, 1000
_FIRST_NUMBER = 1_000_000_000
_REPORT = re.compile(rf"[1-9][0-9]{{9}}\.[0-9]+\.({'|'.join(KINDS)})\.(.+)\.eml")
_UNFINISHED = re.compile(r"part\.[0-9]+")
_ABANDONED_AFTER = 3600
_LARGEST = 1 << 20


class Report(NamedTuple):
    path: str
    kind: str
    by: str

    @property
    def spam(self) -> bool:
        return self.kind in ("spam", "in-junk")

    def flaw(self) -> str | None:
        """Why the file must not be opened."""
        found = os.lstat(self.path)
        if not stat.S_ISREG(found.st_mode):
            return "it is not a plain file"
        return "it is too large" if found.st_size > _LARGEST else None

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self.path)


def waiting(folder: str) -> list[Report]:
    """The oldest first. It also clears away what a killed hook left."""
    newest = max(filter(_REPORT.fullmatch, _names(folder)), default=None)
    if newest is None:
        return []
    # A listing can miss a file that arrives meanwhile, yet show a later one. The second has all up to `newest`.
    reports = []
    for name in sorted(_names(folder)):
        path = os.path.join(folder, name)
        if (match := _REPORT.fullmatch(name)) and name <= newest:
            reports.append(Report(path, match[1], match[2]))
        elif _UNFINISHED.fullmatch(name):
            with suppress(OSError):
                if os.lstat(path).st_mtime < time.time() - _ABANDONED_AFTER:
                    os.unlink(path)
    return reports


class Full(Exception):
    """No more reports may wait."""


def add(folder: str, kind: str, by: str, start: bytes) -> None:
    """Returns once the report is on the disk. Only one thread of a process may call it."""
    reports = [match for name in _names(folder) if (match := _REPORT.fullmatch(name))]
    if len(reports) >= _MOST:
        raise Full(f"{_MOST} reports are waiting already")
    if sum(match[2] == by for match in reports) >= _MOST_A_USER:
        raise Full(f"{_MOST_A_USER} of this user's reports are waiting already")
    number = max((int(match[0].partition(".")[0]) + 1 for match in reports), default=_FIRST_NUMBER)
    os.makedirs(folder, 0o700, exist_ok=True)
    part = os.path.join(folder, f"part.{os.getpid()}")
    try:
        with open(part, "wb", opener=lambda path, flags: os.open(path, flags | os.O_NOFOLLOW, 0o600)) as file:
            # The first line keeps what a user stored from being taken for an mbox or an archive.
            file.write(f"X-AWL-Report: {kind}\n".encode() + start)
            file.flush()
            os.fsync(file.fileno())
        os.rename(part, os.path.join(folder, f"{number}.{os.getpid()}.{kind}.{by}.eml"))
    except OSError:
        with suppress(OSError):
            os.unlink(part)
        raise
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _names(folder: str) -> list[str]:
    try:
        with os.scandir(folder) as entries:
            return [entry.name for entry in entries if not entry.is_dir(follow_symlinks=False)]
    except FileNotFoundError:  # the first report makes it
        return []
