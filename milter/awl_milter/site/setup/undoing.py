"""Takes back what the journal lists, and never overwrites an edit. It can be run again after a crash."""

import os
from contextlib import suppress
from dataclasses import dataclass, field

from awl_milter.errors import CommandError
from awl_milter.site.setup import files
from awl_milter.site.setup.changes import Change
from awl_milter.site.setup.journal import Journal, Run
from awl_milter.site.setup.servers import servers_of


@dataclass
class Undone:
    restored: list[Change] = field(default_factory=list)
    edited: list[Change] = field(default_factory=list)  # and still holding lines of ours
    needed: list[Change] = field(default_factory=list)  # by an edited file
    cleaned: list[Change] = field(default_factory=list)  # edited, and our lines are gone
    outcomes: list[str] = field(default_factory=list)
    refused: bool = False


def must_be_writable(changes: list[Change]) -> None:
    if closed := [change.path for change in changes if not files.can_write(change.path)]:
        raise CommandError(f"this user may not change {', '.join(closed)}; run setup as root. Nothing was changed")


def undo(journal: Journal, runs: list[Run]) -> Undone:
    changes = [change for run in runs for change in run.changes]
    must_be_writable(changes)
    undone = take_back(runs)
    # A file that was found restored may not have been reloaded before a crash.
    staying = undone.edited + undone.needed
    for server in reversed(servers_of([change for change in changes if change not in staying], compile_scripts=False)):
        try:
            server.test()
            undone.outcomes.append(f"{server.name}: {server.reload()}")
        except OSError as error:
            undone.outcomes.append(f"{server.name}: not reloaded: {error}")
            undone.refused = True
    journal.save()
    return undone


def take_back(runs: list[Run]) -> Undone:
    """The runs keep only the changes that stay."""
    undone = Undone()
    changes = [change for run in reversed(runs) for change in reversed(run.changes)]
    found = {change.path: files.read(change.path) for change in changes}
    texts = dict(found)
    for change in changes:
        if texts[change.path] in (change.after, change.before):
            texts[change.path] = change.before
        else:
            (undone.edited if _still_holds(change, texts[change.path]) else undone.cleaned).append(change)
    held = [change.path for change in undone.edited]
    for path in held:
        held += {need for change in changes if change.path == path for need in change.needs}.difference(held)
    for change in changes:
        files.tidy(change.path)
        if change.path in held:
            if change not in undone.edited + undone.cleaned:
                undone.needed.append(change)
            continue
        if found[change.path] == change.after:
            files.write(change.path, change.before)
            found[change.path] = change.before
            undone.restored.append(change)
        for product in change.products:
            files.write(product, None)
    for run in reversed(runs):
        run.changes = [change for change in run.changes if change.path in held]
        for folder in reversed(run.folders):
            with suppress(OSError):  # something else is in it
                os.rmdir(folder)
    return undone


def _still_holds(change: Change, text: str | None) -> bool:
    """Whether a line that the change brought is still in the file, or a value that a tool has folded anew."""
    before, now = (" ".join(_lines(each)) for each in (change.before, text))
    if text is None or change.before is None:
        return text is not None
    if any(now.count(name) > before.count(name) for name in ("awl-milter", "awl_milter")):
        return True
    return any(line in now and line not in before and not line.endswith("=") for line in _lines(change.after))


def _lines(text: str | None) -> list[str]:
    lines = (" ".join(line.split()).rstrip(",") for line in (text or "").splitlines())
    return [line for line in lines if line and not line.startswith("#")]
