"""Has Dovecot report the mail that users move to or from Junk."""

import os
import pwd
import re
from contextlib import suppress
from itertools import count, takewhile

from awl.stores.location import locate
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import SYSTEM_FILE
from awl_milter.site.dovecot import Dovecot
from awl_milter.site.setup import files
from awl_milter.site.setup.changes import Plan
from awl_milter.site.setup.places import same
from awl_milter.site.setup.planning.dovecot_files import USUAL_SCRIPTS, DovecotFiles
from awl_milter.site.setup.planning.own import OwnSettings
from awl_milter.site.setup.snippets import snippet

_NAME = "95-awl-milter.conf"
_USER, _SPOOL = "awl-milter", "/var/lib/awl-milter/reports"
_PIPE = "vnd.dovecot.pipe"


def plan_learning(plan: Plan, dovecot: Dovecot, config: Config, own: OwnSettings) -> None:
    folder = DovecotFiles(plan, dovecot)
    if folder.has(_NAME) or ("service awl-milter-report",) in dovecot.sections or not dovecot.speaks("imap"):
        return
    if folder.has("90-awl-milter.conf"):
        plan.leave(
            "Dovecot keeps the sudo hook of 1.0, which makes each move your own report. Remove it, and run again."
        )
        return
    if (found := _spool(config, own)) is None:
        text = "Moves to Junk will not be learned: serve has no folder for reports. Name one that its user owns:"
        plan.leave(text, "[milter]\nreport_spool = FOLDER\n")
        return
    spool, user = found
    junk = dovecot.junk.prefix + dovecot.junk.name
    known = f"|{junk}|".lower() in snippet("dovecot/report.sieve").lower()
    names = {} if known else {'"|Junk|': f'"|{junk}|Junk|'}
    scripts = (
        folder.add_script("report.sieve", names, "It tells a move to or from Junk from other moves."),
        folder.add_script("awl-milter-report", {}, f"It leaves the moved message in {spool}, for serve."),
    )
    changes = {USUAL_SCRIPTS: folder.scripts, _SPOOL: spool, f"user = {_USER}": f"user = {user}", **_joined(dovecot)}
    reason = "A user's move to Junk is learned as spam, and a move from there to the inbox as ham."
    folder.add_settings(_NAME, folder.source(_NAME, changes), reason, *scripts)


def _spool(config: Config, own: OwnSettings) -> tuple[str, str] | None:
    """The folder, and the user whom serve runs as."""
    spool, store = config.milter.report_spool, locate(config.store)
    with suppress(KeyError):
        if same(config.path, SYSTEM_FILE) or not config.path:
            return spool or _SPOOL, pwd.getpwnam(_USER).pw_name
    if not spool and store.kind == "file" and own.can_choose("report_spool"):
        spool = os.path.join(os.path.dirname(os.path.abspath(store.database)), "reports")
        own.choose("milter", "report_spool", spool, "report_spool: Dovecot leaves users' reports there.")
    if not re.fullmatch(r"/[\w./+@-]+", spool):
        return None
    nearest = os.path.dirname([*files.missing_folders(f"{spool}/-"), f"{spool}/-"][0])
    with suppress(KeyError):
        return spool, pwd.getpwuid(os.stat(nearest).st_uid).pw_name
    return None


def _joined(dovecot: Dovecot) -> dict[str, str]:
    """What keeps the site's own plugins, extensions, sockets and rules."""
    changes = {}
    if sockets := _socket_folder(dovecot):
        changes = {"socket_dir = .": f"socket_dir = {sockets}", "unix_listener ": f"unix_listener {sockets}/"}
    for_users = _PIPE in dovecot.sieve("sieve_extensions") or _PIPE in dovecot.words("sieve_extensions")
    if dovecot.version != "2.3":  # its lists add up
        return {**changes, f"{_PIPE} = yes": f"{_PIPE} = no"} if for_users else changes
    plugins = dict.fromkeys([*dovecot.sieve("sieve_plugins").split(), "sieve_imapsieve", "sieve_extprograms"])
    extensions = dovecot.sieve("sieve_global_extensions")
    taken = list(takewhile(lambda rule: dovecot.sieve(f"{rule}_name"), (f"imapsieve_mailbox{n}" for n in count(1))))
    # Of two rules with the same pattern, Dovecot skips the second.
    patterns = {dovecot.sieve(f"{rule}_name") for rule in taken}
    return {
        **changes,
        "sieve_imapsieve sieve_extprograms": " ".join(plugins),
        f"+{_PIPE}": extensions if for_users or _PIPE in extensions else f"{extensions} +{_PIPE}".strip(),
        "imapsieve_mailbox1": f"imapsieve_mailbox{len(taken) + 1}",
        "_name = *": "_name = " + next("*" * n for n in count(1) if "*" * n not in patterns),
    }


def _socket_folder(dovecot: Dovecot) -> str | None:
    """That of the site's own piped programs, if it has any. Only then is the folder sure to be there."""
    folder = dovecot.sieve("sieve_pipe_socket_dir") or "sieve-pipe"
    if any(section[-1].startswith(f"unix_listener {folder}/") for section in dovecot.sections):
        return folder
    return folder if os.path.isabs(folder) and os.path.isdir(folder) else None
