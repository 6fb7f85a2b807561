"""Has Dovecot file spam that no other rule has placed, and report what users move to and from Junk.

Our files are worked out afresh from the site's settings without them, so that they follow a new Dovecot or a
new release of ours. One that the admin wrote or edited stays, unless it is for another version of Dovecot.
"""

import json
import os
import pwd
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape, glob
from itertools import count, takewhile

from awl.stores.location import locate
from awl_milter.settings.declared import Config
from awl_milter.settings.ini import SYSTEM_FILE
from awl_milter.setup import files
from awl_milter.setup.changes import Plan, appended, bare, snippet
from awl_milter.setup.ini import OwnSettings
from awl_milter.setup.trial import try_scripts
from awl_milter.setup.undo import LMTP_FILE, is_unedited
from awl_milter.site.dovecot import Dovecot
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import same
from awl_milter.site.sieve import LIFTED, RSPAMD_FLAGS, SPAMASSASSIN_FLAGS, Rule, rule_for

_LEARNING, _FILING = "95-awl-milter.conf", "96-awl-milter-junk.conf"
_LIFTED = "96-awl-milter-lifted.conf"
_SCRIPTS, _USER, _SPOOL = "/etc/dovecot/awl-milter", "awl-milter", "/var/lib/awl-milter/reports"
_PIPE, _MARKS = "vnd.dovecot.pipe", "special-use"


@contextmanager
def without_our_files(folder: str) -> Iterator[Dovecot]:
    """Dovecot on a copy of its folder. Raises OSError."""
    with tempfile.TemporaryDirectory() as top:
        copy = os.path.join(top, "dovecot")
        with suppress(shutil.Error):  # this user may not list the folder of keys
            shutil.copytree(folder, copy, copy_function=os.symlink, ignore=shutil.ignore_patterns("*awl-milter*"))
        main = re.sub(r"(?m)^!include.*awl-milter.*", "", files.read(f"{folder}/dovecot.conf") or "")
        os.unlink(f"{copy}/dovecot.conf")
        files.write(f"{copy}/dovecot.conf", re.sub(rf"(?m)^(!include\w* +){re.escape(folder)}/", r"\1", main), 0o600)
        try:
            dovecot = Dovecot(copy)
        except OSError as error:
            raise OSError(str(error).replace(copy, folder)) from None
        yield dovecot


class DovecotPlanner:
    """`ways` are Postfix's settings that will hand mail to Dovecot, each with its protocol."""

    def __init__(self, plan: Plan, folder: str, dovecot: Dovecot, ways: dict[str, str]) -> None:
        self._plan, self._folder, self._dovecot, self._ways = plan, folder, dovecot, ways
        self._scripts, self._main = os.path.join(folder, "awl-milter"), os.path.join(folder, "dovecot.conf")

    def plan(self, config: Config, ini_file: OwnSettings, postfix: Postfix) -> None:
        self._plan_filing()
        self._plan_learning(config, ini_file)
        if self._found(LMTP_FILE):  # setup installs it no longer, but the admin's own delivery may rest on it
            names = {"/var/spool/postfix": postfix.setting("queue_directory")}
            names["user = postfix"] = f"user = {postfix.setting('mail_owner')}"
            text = self._source(LMTP_FILE, names) if "lmtp" in self._ways.values() else None
            self._settings(LMTP_FILE, text, "This file is for Postfix's hand-over of system users' mail to LMTP.")
        is_changed = any(change.server == "dovecot" for change in self._plan.changes.values())
        if is_changed and self._dovecot.settings.get(("shutdown_clients",)) != "no":
            self._plan.leave("Reloading Dovecot ends every IMAP session. Mail programs connect again by themselves.")

    def _plan_filing(self) -> None:
        plan, dovecot, protocols = self._plan, self._dovecot, set(self._ways.values())
        has_sieve = {protocol for protocol in ("lmtp", "lda") if dovecot.loads("sieve", protocol)}
        is_installed = bool(self._found(_FILING))
        if protocols and (protocols & has_sieve or is_installed):
            try_scripts(plan, dovecot)
        rule = self._own_junk_rule() if protocols & has_sieve else None
        dormant = [*dovecot.delivery_scripts, *dovecot.users_scripts] if protocols - has_sieve else []
        if not protocols:
            why = (
                "Postfix delivers mail without Dovecot, and setup never changes that. Spam gets our headers, but "
                'lands where it does today. "Filing without Dovecot\'s delivery" in the manual (dovecot.rst) has a '
                "tested recipe for LMTP, and its risks"
            )
        elif dovecot.speaks("pop3") and not is_installed:
            why = "POP3 users would never see Junk. The manual (dovecot.rst) has the steps by hand"
        elif dormant and not is_installed:
            why = f"Sieve is off, and turning it on would also start {dormant[0]}. Turn it on, and run setup again"
        elif protocols - has_sieve and not (dovecot.has_known_homes or is_installed):
            why = (
                "Sieve is off, and setup cannot see your users' homes. With Sieve on, mail waits for a user who has "
                "no home, and any script that lies in a home starts to run. Turn it on, and run setup again"
            )
        else:
            why = ""
        # Where junk.sieve is installed, it serves for a rule that does not run ahead of the users' own.
        self._plan_lifted(rule if rule and (why or rule.kind == "before") else None)
        if plan.watches and not (why or is_installed):
            plan.leave("While the site only watches, setup adds no rule that files mail. setup --apply --act will.")
            return
        if why:
            if not rule:
                plan.leave(f"Nothing files spam into Junk yet: {why}.")
            if not has_sieve or not is_installed:
                if self._settings(_FILING, None, "No mail passes through Dovecot's Sieve."):
                    self._script("junk.sieve", None, "No mail passes through it.")
                return
        name = rule.folder if rule and rule.kind != "before" else dovecot.junk.prefix + dovecot.junk.name
        self._script("junk.sieve", _filing_into(name), "It files by our verdict, else the scanner's.")
        reason = (
            f"Spam goes to {name}, unless a rule of yours or the user's has placed it. "
            'To Dovecot, a bare keep places nothing: an allow rule must say fileinto "INBOX".'
        )
        self._settings(_FILING, self._filing_settings(protocols - has_sieve), reason)

    def _own_junk_rule(self) -> Rule | None:
        """The site's rule that files what its scanner flags."""
        flags = RSPAMD_FLAGS if "rspamd" in self._plan.layout else SPAMASSASSIN_FLAGS
        try:
            rule = rule_for(self._dovecot, flags if self._plan.layout[1:-1] else RSPAMD_FLAGS + flags)
        except OSError as error:
            self._plan.leave(f"setup cannot tell whether a rule of yours files spam: {error}")
            return None
        return rule if rule and rule.folder else None

    def _plan_lifted(self, rule: Rule | None) -> None:
        """What we lift has no scanner's flag, so that no rule can discard it. The site's Junk rule misses it too.

        So ours files it into the same folder, on the same side of the users' redirects and vacation replies.
        """
        with suppress(OSError):
            if rule and (ours := rule_for(self._dovecot, LIFTED)) and ours.kind in ("before", rule.kind):
                rule = None
        if rule is None:
            if self._settings(_LIFTED, None, "No rule of yours needs it beside it."):
                self._script("lifted.sieve", None, "No mail passes through it.")
        elif self._found(_LIFTED) or not self._plan.watches:
            kind = "before" if rule.kind == "before" else "after"
            if self._dovecot.version == "2.3":
                changes = {"sieve_before2": self._free_name(kind)}
            else:
                changes = {"type = before": f"type = {kind}"}
            self._script("lifted.sieve", _filing_into(rule.folder), "It files what only the milter judged spam.")
            reason = f"{rule.path} files flagged mail into {rule.folder}. What the milter lifts goes there too."
            self._settings(_LIFTED, self._source(_LIFTED, {_SCRIPTS: self._scripts, **changes}), reason)

    def _free_name(self, kind: str) -> str:
        """Dovecot 2.3 numbers its scripts, and stops at the first number that is missing."""
        names = (f"sieve_{kind}{number if number > 1 else ''}" for number in count(1))
        return next(name for name in names if not self._dovecot.sieve(name))

    def _filing_settings(self, needing_sieve: set[str]) -> str:
        dovecot, junk = self._dovecot, self._dovecot.junk
        changes = {
            _SCRIPTS: self._scripts,
            "namespace inbox": f"namespace {junk.namespace}",
            "mailbox Junk": f'mailbox "{junk.name}"' if " " in junk.name else f"mailbox {junk.name}",
        }
        if dovecot.version == "2.3":
            changes["sieve_after"] = self._free_name("after")
        text = self._source(_FILING, changes)
        for protocol in {"lmtp", "lda"} - needing_sieve:
            text = re.sub(rf"(?ms)^protocol {protocol} {{.*?^}}\n", "", text)
        return text if junk.namespace and not junk.automatic else text.rpartition("\n\n")[0] + "\n"

    def _plan_learning(self, config: Config, ini_file: OwnSettings) -> None:
        dovecot = self._dovecot
        if ("service awl-milter-report",) in dovecot.sections or not dovecot.speaks("imap"):
            return
        if self._found("90-awl-milter.conf"):
            self._plan.leave("The sudo hook of 1.0 makes each move your own report. Remove it, and run setup again.")
        elif dovecot.crashes_on_moves:
            reason = "with mbox and mail_attachment_detection_options = add-flags, imap_sieve crashes on every move"
            self._plan.leave(f"Moves to Junk will not be learned: {reason}. Pigeonhole 2.4.3 mends that.")
            if self._settings(_LEARNING, None, "It would crash Dovecot."):
                self._script("report.sieve", None, "Moves are not learned.")
        elif (found := _spool(config, ini_file)) is None:
            text = "Moves to Junk will not be learned: serve has no folder for reports. Name one that its user owns:"
            self._plan.leave(text, "[milter]\nreport_spool = FOLDER\n")
        else:
            spool, user = found
            self._script("report.sieve", _folder_names(dovecot), "It tells a move to or from Junk from other moves.")
            self._script("awl-milter-report", {}, f"It leaves the moved message in {spool}, for serve.")
            names = {_SCRIPTS: self._scripts, _SPOOL: spool, f"user = {_USER}": f"user = {user}", **_joined(dovecot)}
            self._settings(_LEARNING, self._source(_LEARNING, names), "Users' moves to and from Junk are learned.")

    def _source(self, name: str, replacements: dict[str, str]) -> str:
        return snippet(f"dovecot/{self._dovecot.version}/{name}", replacements)

    def _found(self, name: str) -> list[str]:
        return list(filter(os.path.exists, (os.path.join(self._folder, at, name) for at in ("conf.d", "awl-milter"))))

    def _put(self, path: str, text: str | None, reason: str, mode: int = 0o644) -> bool:
        """False if the file is the admin's."""
        now, history = files.read(path), self._plan.history(path)
        if (now or "").startswith("# For Dovecot ") and f" {self._dovecot.version}:" not in (now or "")[:20]:
            reason = f"It was for another version of Dovecot than {self._dovecot.version}. {reason}"
            if not history:
                self._plan.repairs.add(path)
        elif now is not None and not is_unedited(now, history):
            return False
        self._plan.put("dovecot", self._folder, path, text, reason, mode=mode)
        return True

    def _script(self, name: str, replacements: dict[str, str] | None, reason: str) -> None:
        """None removes it."""
        text = None if replacements is None else snippet(f"dovecot/{name}", replacements)
        self._put(os.path.join(self._scripts, name), text, reason, 0o644 if name.endswith(".sieve") else 0o755)

    def _settings(self, name: str, text: str | None, reason: str) -> bool:
        """They build on the site's own, so they must be read after those. None removes them."""
        path = [
            *self._found(name),
            os.path.join(self._folder, "conf.d" if self._conf_d_is_last() else "awl-milter", name),
        ][0]
        if not self._put(path, text, reason):
            return False
        main, line = self._plan.text(self._main) or "", f"!include_try awl-milter/{name}\n"
        if text is not None and path.startswith(self._scripts + "/") and line not in main:
            self._plan.put("dovecot", self._folder, self._main, appended(main, line), "Ours are read last.")
        return True

    def _conf_d_is_last(self) -> bool:
        """Whether conf.d is read, and nothing after our files there sets what they do."""
        parts = re.split(r"(?m)^!include(?:_try)? +(?:\S*/)?conf\.d/\*\.conf\s*$", bare(files.read(self._main) or ""))
        later = [path for path in glob(f"{escape(self._folder)}/conf.d/*.conf") if os.path.basename(path) > "95-"]
        later = [path for path in later if "-awl-milter" not in os.path.basename(path)]
        texts = [re.sub(r"!include(_try)? +local\.conf", "", parts[-1])]
        texts += [bare(files.read(path) or "") for path in (*later, os.path.join(self._folder, "local.conf"))]
        return len(parts) == 2 and not any(re.search("sieve|mail_plugins|namespace|!include", text) for text in texts)


def _filing_into(folder: str) -> dict[str, str]:
    return {'"Junk"': json.dumps(folder, ensure_ascii=False)}  # Sieve quotes as JSON does


def _spool(config: Config, ini_file: OwnSettings) -> tuple[str, str] | None:
    """The folder, and the user whom serve runs as. Without systemd, serve knows it only from the INI file."""
    spool, store, user = config.milter.report_spool, locate(config.store), None
    with suppress(KeyError):
        if same(config.path, SYSTEM_FILE) or not config.path:
            user, spool = pwd.getpwnam(_USER).pw_name, spool or _SPOOL
    if not spool and store.kind == "file":
        spool = os.path.join(os.path.dirname(os.path.abspath(store.database)), "reports")
    if not re.fullmatch(r"/[\w./+@-]+", spool):
        return None
    ini_file.choose("milter", "report_spool", spool, "report_spool: Dovecot leaves users' reports there.")
    nearest = os.path.dirname([*files.missing_folders(f"{spool}/-"), f"{spool}/-"][0])
    with suppress(KeyError):
        return spool, user or pwd.getpwuid(os.stat(nearest).st_uid).pw_name
    return None


def _folder_names(dovecot: Dovecot) -> dict[str, str]:
    """Dovecot marks no folder in a mailbox that another user shares, so there the script goes by names."""
    script, changes = snippet("dovecot/report.sieve").lower(), {}
    for use in ("Junk", "Trash"):
        names = [mailbox.partition(" ")[2] for _, mailbox in dovecot.marked(use)]
        changes[f'"|{use}|'] = "|".join(['"', *(name for name in names if f"|{name.lower()}|" not in script), use, ""])
    shared, public = (
        [prefix for prefix in dovecot.prefixes(kind) if re.fullmatch(r"[\w #-]+", prefix)]
        for kind in ("shared", "public")
    )
    usual = [prefix for prefix in ("shared", "other users") if prefix not in map(str.lower, public)]
    changes['"shared|other users"'] = '"' + "|".join([*shared, *usual]) + '"'
    return changes | {"(shared|": "(" + "|".join([*shared, *public, "shared", ""])}


def _joined(dovecot: Dovecot) -> dict[str, str]:
    """What keeps the site's own plugins, extensions, sockets and rules."""
    changes = {}
    if sockets := _socket_folder(dovecot):
        changes = {"socket_dir = .": f"socket_dir = {sockets}", "unix_listener ": f"unix_listener {sockets}/"}
    # Users lose an extension that is made global.
    users = f"{dovecot.sieve('sieve_extensions')} {' '.join(dovecot.words('sieve_extensions'))}"
    for_users = [name for name in (_PIPE, _MARKS) if name in users]
    if dovecot.version != "2.3":  # its lists add up
        return changes | {f"{name} = yes": f"{name} = no" for name in for_users}
    plugins = dict.fromkeys([*dovecot.sieve("sieve_plugins").split(), "sieve_imapsieve", "sieve_extprograms"])
    extensions = dovecot.sieve("sieve_global_extensions")
    added = [f"+{name}" for name in (_PIPE, _MARKS) if name not in for_users and name not in extensions]
    taken = list(takewhile(lambda rule: dovecot.sieve(f"{rule}_name"), (f"imapsieve_mailbox{n}" for n in count(1))))
    # Of two rules with the same pattern, Dovecot skips the second.
    patterns = {dovecot.sieve(f"{rule}_name") for rule in taken}
    return {
        **changes,
        "sieve_imapsieve sieve_extprograms": " ".join(plugins),
        f"+{_PIPE} +{_MARKS}": " ".join([extensions, *added]).strip(),
        "imapsieve_mailbox1": f"imapsieve_mailbox{len(taken) + 1}",
        "_name = *": "_name = " + next("*" * n for n in count(1) if "*" * n not in patterns),
    }


def _socket_folder(dovecot: Dovecot) -> str | None:
    """That of the site's own piped programs, if it has any. Only then is the folder sure to be there."""
    folder = dovecot.sieve("sieve_pipe_socket_dir") or "sieve-pipe"
    if any(section[-1].startswith(f"unix_listener {folder}/") for section in dovecot.sections):
        return folder
    return folder if os.path.isabs(folder) and os.path.isdir(folder) else None
