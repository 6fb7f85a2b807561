"""Makes a plan's changes, all of them or none, and takes back those that the journal lists.

The journal records what each `--apply` changed. A run is written down before its first file is touched.

It holds the files' texts, and root writes what it says. So it is private, and lies in Postfix's
folder: the milter's user cannot write there, and it outlasts this program's removal.
"""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields

from awl_milter.errors import CommandError
from awl_milter.setup import files
from awl_milter.setup.changes import FileChange, Plan
from awl_milter.setup.reload import servers_of
from awl_milter.setup.undo import plan_undo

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


def apply(plan: Plan, journal: Journal) -> list[str]:
    """Gives what became of each server. Raises CommandError, with everything put back, if one refuses."""
    changes = _in_order(list(plan.changes.values()))
    servers = servers_of(changes)
    run = Run(changes, list(dict.fromkeys(name for change in changes for name in files.missing_folders(change.path))))
    journal.runs.append(run)
    journal.save()
    told, outcomes = [], []
    try:
        for folder in run.folders:
            os.mkdir(folder)
            os.chmod(folder, 0o755)
        # Postfix's processes read its files as they start, so those change only once the others have agreed.
        for is_postfix in (False, True):
            _write([change for change in changes if (change.server == "postfix") == is_postfix])
            for server in servers:
                if (server.name == "postfix") == is_postfix:
                    server.test()
        for server in servers:
            told.append(server)
            outcomes.append(f"{server.name}: {server.reload()}")
    except BaseException as error:
        _take_back([run])
        for server in told:
            with suppress(OSError):
                server.reload()
        journal.runs.pop()
        journal.save()
        if isinstance(error, OSError):
            raise CommandError(f"{error}. Everything was put back") from None
        raise
    run.changes, run.finished = [change for change in changes if change.path not in plan.repairs], True
    journal.save()
    return outcomes


def undo(journal: Journal, runs: list[Run]) -> tuple[list[str], bool]:
    """Gives what was done, and whether every server took its settings. It can be run again after a crash."""
    said = [f"{'removed' if change.after is None else 'restored'} {change.path}" for change in _take_back(runs)]
    agreed = True
    for server in servers_of([change for run in runs for change in run.changes]):
        try:
            server.test()
            said.append(f"{server.name}: {server.reload()}")
        except OSError as error:
            said.append(f"{server.name}: not reloaded: {error}")
            agreed = False
    journal.runs = [run for run in journal.runs if run not in runs]
    journal.save()
    return said, agreed


def _take_back(runs: list[Run]) -> list[FileChange]:
    changes = _in_order(plan_undo([change for run in runs for change in run.changes]))
    _write(changes)
    for run in reversed(runs):
        for change in run.changes:
            files.tidy(change.path)
        for folder in reversed(run.folders):
            with suppress(OSError):  # something else is in it
                os.rmdir(folder)
    return changes


def _in_order(changes: list[FileChange]) -> list[FileChange]:
    """A file is there for as long as another may name it. Raises CommandError if one cannot be written."""
    if closed := [change.path for change in changes if not files.can_write(change.path)]:
        raise CommandError(f"this user may not change {', '.join(closed)}; run setup as root. Nothing was changed")
    return sorted(changes, key=lambda change: (change.after is None, change.before is not None))


def _write(changes: list[FileChange]) -> None:
    for change in changes:
        if files.read(change.path) != change.before:
            raise OSError(f"{change.path} has just been edited")
        files.write(change.path, change.after, change.mode)
