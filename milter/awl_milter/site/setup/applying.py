"""Makes a plan's changes: all of them, or none."""

import os
from contextlib import suppress

from awl_milter.errors import CommandError
from awl_milter.site.setup import files
from awl_milter.site.setup.changes import Change
from awl_milter.site.setup.journal import Journal, Run
from awl_milter.site.setup.servers import servers_of
from awl_milter.site.setup.undoing import must_be_writable, take_back


def apply(changes: list[Change], journal: Journal) -> list[str]:
    """Gives what became of each server. Raises CommandError, with everything put back, if one refuses."""
    must_be_writable(changes)
    servers = servers_of(changes)
    # What a file refers to is there before it, should a server read its settings meanwhile.
    order = [server.name for server in servers]
    changes = sorted(changes, key=lambda change: (order.index(change.server), len(change.needs)))
    run = Run(changes, list(dict.fromkeys(name for change in changes for name in files.missing_folders(change.path))))
    journal.runs.append(run)
    journal.save()
    told, outcomes = [], []
    try:
        for folder in run.folders:
            os.mkdir(folder)
            os.chmod(folder, 0o755)
        # Postfix's processes read its files as they start, so those change only once the others are ready.
        for is_postfix in (False, True):
            group = [server for server in servers if (server.name == "postfix") == is_postfix]
            _write([change for change in changes if (change.server == "postfix") == is_postfix])
            for server in group:
                server.test()
            for server in group:
                told.append(server)
                outcomes.append(f"{server.name}: {server.reload()}")
    except BaseException as error:
        take_back([run])
        for server in reversed(told):
            with suppress(OSError):
                server.reload()
        journal.save()
        if isinstance(error, OSError):
            raise CommandError(f"{error}. Everything was put back") from None
        raise
    run.finished = True
    journal.save()
    return outcomes


def _write(changes: list[Change]) -> None:
    for change in changes:
        if files.read(change.path) != change.before:
            raise OSError(f"{change.path} has just been edited")
        files.write(change.path, change.after, change.mode)
