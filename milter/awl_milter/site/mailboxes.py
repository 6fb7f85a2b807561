"""Reads the headers of users' mail through `doveadm`, which knows every format and sets no flag."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from itertools import combinations
from os.path import dirname

from awl.history import DAY
from awl.key import to_text
from awl.message import MAX_HEADER_BYTES
from awl_milter.saved.mailboxes import Stored
from awl_milter.site.dovecot import Dovecot
from awl_milter.site.programs import attempt, find, run
from awl_milter.terminal import warn

_SENT_AND_DRAFTS = (
    "sent|sent items|sent messages|sent mail|sent-mail|outbox|gesendet|gesendete elemente|gesendete objekte|envoyés"
    "|éléments envoyés|enviados|elementos enviados|itens enviados|posta inviata|verzonden items|wysłane|отправленные"
    "|drafts|draft|templates|entwürfe|brouillons|borradores|bozze|concepten|rascunhos|черновики"
)
_LEFT_OUT = ("Trash", "Drafts", "Sent", "All", "Flagged", "Important")  # the last three show other folders' mail
_FIELDS = "mailbox uid date.received.unixtime hdr"


class Mailboxes:
    """All users', if none is named. It goes on past a user whose mail cannot be read, and counts that in `failures`.

    The one name `-` stands for doveadm's output on standard input. Folders then go by their usual names alone.
    """

    def __init__(self, users: Sequence[str], days: int) -> None:
        self.since, self.failures = time.time() - days * DAY, 0
        self.users: list[str] = []
        self._is_piped, dovecot = list(users) == ["-"], None
        if not self._is_piped:
            doveadm, doveconf = find("doveadm"), find("doveconf")
            if doveadm is None or doveconf is None:
                raise OSError("--mailboxes needs Dovecot's doveadm, which is not installed here")
            named = re.search(r"(?m)^# .*: (/.*)$", run([doveconf, "-n"]))
            dovecot = Dovecot(dirname(named[1]) if named else "/etc/dovecot")
            self._doveadm = [doveadm, "-c", dovecot.file]
            self._not_own = [word for prefix in _other_prefixes(dovecot) for word in ("not", "mailbox", f"{prefix}*")]
            self.users = list(dict.fromkeys(users or self._all_users()))
        self._junk = _names(dovecot, "Junk")
        self._left_out = set(_SENT_AND_DRAFTS.split("|")).union(*(_names(dovecot, use) for use in _LEFT_OUT))

    def __iter__(self) -> Iterator[Stored]:
        for user, fields, headers in self._from_pipe() if self._is_piped else self._from_doveadm():
            folder, received = fields["mailbox"], float(fields["date.received.unixtime"])
            if self._left_out.isdisjoint(names := _names_along(folder)):
                source = f"{user}:{folder}:{fields['uid']}"
                yield Stored(user, source, not self._junk.isdisjoint(names), received, headers)

    def _from_pipe(self) -> Iterator[tuple[str, dict[str, str], bytes]]:
        users: dict[str, None] = {}
        wanted = f"the output of doveadm -f pager fetch 'user {_FIELDS}'"
        for fields, headers in _fetched(sys.stdin.buffer):
            if not {"user", *_FIELDS.split()} <= fields.keys() or not fields["date.received.unixtime"].isdecimal():
                raise OSError(f"standard input is not {wanted}")
            users[fields["user"]] = None
            yield fields["user"], fields, headers
        if not users:
            raise OSError(f"standard input holds no mail; give it {wanted}")
        self.users = list(users)

    def _from_doveadm(self) -> Iterator[tuple[str, dict[str, str], bytes]]:
        for user in self.users:
            query = ["since", str(max(int(self.since), 1)), "undeleted", "undraft", *self._not_own]
            command = [*self._doveadm, "-f", "pager", "fetch", "-u", user, _FIELDS]
            with tempfile.TemporaryFile() as errors:
                with subprocess.Popen(
                    [*command, *query], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors
                ) as child:
                    yield from ((user, fields, headers) for fields, headers in _fetched(child.stdout or ()))
                if child.returncode:
                    errors.seek(0)
                    self.failures += 1
                    warn(f"the mail of {user} was not all read: {_cause(to_text(errors.read(4096)), child.returncode)}")

    def _all_users(self) -> list[str]:
        done = attempt([*self._doveadm, "user", "*"], patience=600)
        if done.returncode or not done.stdout.strip():
            cause = _cause(done.stderr, done.returncode) if done.returncode else "it lists none"
            raise OSError(f"Dovecot cannot list its users, so name them after --mailboxes: {cause}")
        return done.stdout.splitlines()


def _cause(errors: str, status: int) -> str:
    lines = [line for line in errors.splitlines() if line.strip() and not re.search("Warning: |Debug: ", line)]
    return lines[0] if lines else f"doveadm ended with status {status}"


def _names(dovecot: Dovecot | None, use: str) -> set[str]:
    """Those with this mark, and the usual ones, which the hook's script lists."""
    script = (files("awl_milter") / "conf/dovecot/report.sieve").read_text("utf-8")
    usual = re.search(rf'set :lower "{use.lower()}" "([^"]*)"', script)
    marked = [mailbox.partition(" ")[2] for _, mailbox in dovecot.marked(use)] if dovecot else []
    names = [*marked, *(usual[1].split("|") if usual else ())]
    return {name.strip().lower().replace("/", ".") for name in names if name.strip()}


def _names_along(folder: str) -> set[str]:
    """A folder is also what those above it are, under any namespace's prefix."""
    parts = re.split(r"[./]", folder.lower())
    return {".".join(parts[start:end]) for start, end in combinations(range(len(parts) + 1), 2)}


def _other_prefixes(dovecot: Dovecot) -> Iterator[str]:
    """Of the namespaces that show other people's mail, or the user's own a second time."""
    for key, value in dovecot.settings.items():
        is_other = key[-1] == "type" and value in ("shared", "public")
        is_virtual = key[-1] in ("location", "mail_driver") and value.startswith("virtual")
        prefix = re.split("[%$]", dovecot.settings.get((key[0], "prefix"), ""))[0]
        if prefix and key[0].startswith("namespace ") and (is_other or is_virtual):
            yield prefix


def _fetched(lines: Iterable[bytes]) -> Iterator[tuple[dict[str, str], bytes]]:
    """Only a blank line ends the headers, so a sender cannot imitate the start of another message."""
    fields: dict[str, str] = {}
    headers: bytearray | None = None
    for line in lines:
        if headers is None:
            name, _, value = to_text(line).lstrip("\f").rstrip("\n").partition(":")
            fields[name] = value.removeprefix(" ")
            headers = bytearray() if name == "hdr" else None
        elif line in (b"\n", b"\r\n"):
            yield fields, bytes(headers)
            fields, headers = {}, None
        elif len(headers) < 2 * MAX_HEADER_BYTES:
            headers += line
