"""What each `--apply` changed. A run is written down before its first file is touched.

The journal holds the files' texts, and root writes what it says. So it is private, and lies in Postfix's
folder: the milter's user cannot write there, and it outlasts this program's removal.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields

from awl_milter.errors import CommandError
from awl_milter.setup import files
from awl_milter.setup.changes import FileChange

_NAME = "awl-milter-setup.json"
_VERSION = 1


@dataclass
class Run:
    changes: list[FileChange]
    folders: list[str]  # that it made, the outermost first
    finished: bool = False


class Journal:
    def __init__(self, folder: str) -> None:
        self.path = os.path.join(folder, _NAME)
        self.runs: list[Run] = []
        if (text := files.read(self.path)) is None:
            return
        try:
            saved = json.loads(text)
            if saved["version"] != _VERSION:
                raise CommandError(f"{self.path} is from a later awl-milter; use that one")
            for run in saved["runs"]:
                changes = [FileChange(*(item[each.name] for each in fields(FileChange))) for item in run["changes"]]
                self.runs.append(Run(changes, run["folders"], run["finished"]))
        except (ValueError, KeyError, TypeError):
            raise CommandError(f"{self.path} is damaged; restore it, or remove it and give up --undo") from None

    @property
    def interrupted(self) -> bool:
        return bool(self.runs) and not self.runs[-1].finished

    @property
    def changes(self) -> list[FileChange]:
        return [change for run in self.runs for change in run.changes]

    def save(self) -> None:
        self.runs = [run for run in self.runs if run.changes]
        text = json.dumps({"version": _VERSION, "runs": [asdict(run) for run in self.runs]}, indent=1) + "\n"
        files.write(self.path, text if self.runs else None, 0o600)


@contextmanager
def locked_journal(folder: str) -> Iterator[Journal]:
    if not files.can_write(os.path.join(folder, _NAME)):
        raise CommandError(f"this user may not write in {folder}; run setup as root. Nothing was changed")
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CommandError(f"another setup is at work on {folder}") from None
        files.tidy(os.path.join(folder, _NAME))
        yield Journal(folder)
    finally:
        os.close(descriptor)
