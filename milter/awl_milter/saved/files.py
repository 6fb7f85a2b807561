"""Reads messages from files as people save them, one at a time and without their bodies."""

import errno
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, nullcontext
from itertools import chain, takewhile
from typing import IO, NamedTuple

from awl.key import to_bytes
from awl.message import Headers
from awl_milter.saved.archives import is_archive, opened_archive
from awl_milter.saved.folders import Disk, Finder, Tree, is_index
from awl_milter.saved.lines import FIELD, Lines, read_headers
from awl_milter.saved.packing import Allowance, Excessive, spool, unpacked
from awl_milter.text import plural

_ENVELOPE = re.compile(
    r"From .*\b\w{3} \w{3} +\d\d? +\d\d?:\d\d(?::\d\d)?(?: +[A-Z+-]\S*){0,2} +\d{4}(?: [A-Z+-]\S*| remote from \S+)?\s*"
)
_ODD_ENVELOPE = re.compile(r"From (?:\S*|(?!\d+:\d\d)(?=.*(?:@|\d{4}|\d:\d\d:\d\d)).*\d:\d\d.*)\s*")
_MAIL_HEADERS = frozenset(
    {"from", "received", "return-path", "message-id", "subject", "to", "date", "x-spam-status", "x-spam-score"}
)
_LONGEST_BODY = 256 << 20
_MOST_ARCHIVES = 3  # one inside another
_MOST_ERRORS = 1000  # in a row
_EXPUNGED = re.compile(r"[0-9a-f]{3}[89a-f]\s*", re.IGNORECASE)  # bit 0x0008
_PLACEHOLDER = "DON'T DELETE THIS MESSAGE -- FOLDER INTERNAL DATA"
_FETCHED = (
    "it is several messages from doveadm fetch, which cannot be told apart safely; "
    "use --mailboxes, or fetch one message at a time"
)


class Mail(NamedTuple):
    source: str
    headers: Headers
    envelope: str = ""
    """The mbox's `From ` line."""
    raw: str | None = None
    """The whole message, if it was asked for and is not too long."""
    body: IO[bytes] | None = None
    """The body, if it was asked for. It is open until the next message is read."""


class _TooManyErrors(Exception):
    """The path that was given is read no further."""


class MailReader:
    """Goes on past a file that cannot be read, after telling `complain` of it."""

    def __init__(
        self,
        complain: Callable[[str], None],
        spare: Collection[str] = (),
        raw_limit: float = 0,
        *,
        subfolders: bool = False,
        wants_body: Callable[[Headers], bool] | None = None,
    ) -> None:
        self._complain = complain
        self._spare = spare
        self._mail_names = _MAIL_HEADERS.union(spare)
        self._raw_limit = raw_limit
        self._subfolders = subfolders
        self._wants_body = wants_body
        self.failures = self._in_a_row = 0

    def read(self, paths: Iterable[str], apart: Iterable[str] = ()) -> Iterator[Mail]:
        """Each path is a message, an mbox, a Maildir, a folder or archive of these, or `-`.

        What is `apart` is not read, though it lies inside. To find no message at all is a failure.
        """
        paths = list(paths)
        disk, folders = Disk(), {path for path in paths if path != "-" and os.path.isdir(path)}
        finder = Finder(disk, self._subfolders, self._left_out, self._unreadable, [*paths, *apart] if folders else ())
        failures, mail = self.failures, None
        for path in paths:
            self._in_a_row = 0
            try:
                for file, is_side in finder.files(path) if path in folders else [(path, False)]:
                    for mail in self._read_file(disk, file, is_side, given=file == path):
                        yield mail
            except _TooManyErrors:
                self.fail(f"{path}: the rest is not read, after {_MOST_ERRORS:,} errors in a row")
        if paths and mail is None and self.failures == failures:
            self.fail(f"{paths[0]}{' and the rest' if paths[1:] else ''}: there is no message to read")

    def read_plain(self, source: str, binary: IO[bytes]) -> Iterator[Mail]:
        """The one message, if any, in a part of another or in a spooled report. It is never unpacked."""
        self._in_a_row = 0
        try:
            yield from self._read_text(source, Lines(*unpacked(binary.read, None)), splits=False, may_be_empty=False)
        except (OSError, UnicodeError) as error:
            self._unreadable(source, error)

    def fail(self, message: str) -> None:
        self.failures += 1
        self._complain(message)

    def _pass_over(self, message: str) -> None:
        self.fail(message)
        self._count_error()

    def _count_error(self) -> None:
        self._in_a_row += 1
        if self._in_a_row >= _MOST_ERRORS:
            raise _TooManyErrors

    def _unreadable(self, path: str, error: Exception) -> None:
        self._pass_over(f"{getattr(error, 'filename', None) or path}: {getattr(error, 'strerror', None) or error}")

    def _left_out(self, path: str, names: list[str]) -> None:
        self._complain(f"{path}: left out {plural(len(names), 'subfolder')} (see --subfolders): {', '.join(names)}")

    def _read_file(
        self, tree: Tree, path: str, is_side: bool, given: bool, allowance: Allowance | None = None, depth: int = 0
    ) -> Iterator[Mail]:
        """A member of an archive shares the archive's allowance."""
        allowance = allowance or Allowance()
        try:
            with nullcontext(sys.stdin.buffer) if given and path == "-" else tree.open(path) as file:
                if is_index(path) and not file.peek(5).startswith(b"From "):  # type: ignore[union-attr]
                    return  # an mbox may have such a name too
                start, stream = unpacked(file.read if depth else allowance.earning(file.read), allowance)
                if not is_archive(start):
                    one = path.lower().endswith((".eml", ".emlx"))
                    # An empty file is an empty folder, if it is found in a search or has Thunderbird's index.
                    may_be_empty = not (one or start) and (not given or os.path.exists(path + ".msf"))
                    lines = Lines(start, allowance.as_text(start, stream))
                    for mail in self._read_text(path, lines, not one, may_be_empty, is_side and not one):
                        if mail.headers.all("from"):
                            allowance.found_message()
                        in_a_row, failures = self._in_a_row, self.failures
                        yield mail
                        self._in_a_row = in_a_row if self.failures > failures else 0
                        if self.failures > failures:  # the caller could not use it
                            self._count_error()
                elif depth == _MOST_ARCHIVES:
                    raise OSError("it is inside too many archives")
                else:
                    with opened_archive(path, start, stream, file, allowance) as archive:
                        finder = Finder(archive, self._subfolders, self._left_out, self._unreadable)
                        for member, side in finder.files(path):
                            yield from self._read_file(archive, member, is_side or side, False, allowance, depth + 1)
        except Excessive as error:
            if depth:
                raise
            self._unreadable(path, error)
        except (OSError, UnicodeError) as error:
            leads_nowhere = getattr(error, "errno", None) in (errno.ENOENT, errno.ELOOP)  # as a profile's lock does
            if not (is_side and leads_nowhere):
                self._unreadable(path, error)

    def _read_text(
        self, path: str, lines: Lines, splits: bool, may_be_empty: bool, is_side: bool = False
    ) -> Iterator[Mail]:
        start = next((line for line in lines if line.strip()), None)
        if start is None:
            if not (may_be_empty or is_side):
                self._pass_over(f"{path}: not a mail message: it is empty")
            return
        is_mbox = start.startswith("From ") and not FIELD.match(start)
        if not is_mbox:
            lines.unread(start)
        envelope, number = start if is_mbox else "", 1
        with ExitStack() as bodies:
            while True:
                headers, raw, body, following = self._read_message(lines, is_mbox and splits, bodies)
                source = f"{path}:{number}" if following or number > 1 else path
                if not headers.too_large and self._mail_names.isdisjoint(headers.names()):
                    if is_mbox or not is_side:
                        self._pass_over(f"{source}: not a mail message: it does not start with mail headers")
                elif not (is_mbox and (_is_deleted(headers) or _is_placeholder(headers))):
                    yield Mail(source, headers, envelope, raw, body)
                if following is None:
                    return
                if body is not None:
                    bodies.close()
                envelope, number = following, number + 1

    def _read_message(
        self, text: Lines, may_split: bool, bodies: ExitStack
    ) -> tuple[Headers, str | None, IO[bytes] | None, str | None]:
        """The headers, the raw text and the body if wanted, and the next message's `From ` line if there is one."""
        kept: list[str] = []
        lines = _keeping(text, kept, self._raw_limit) if self._raw_limit else text
        headers = None if self._raw_limit else text.ordinary_headers()
        if headers is None:
            headers, last = read_headers(lines, self._spare)
            lines = chain([last], lines)
        following = body = None
        if label := _fetch_label(headers):
            lines = _refusing_another(lines, label, text)
        if self._wants_body and self._wants_body(headers):
            body = bodies.enter_context(spool())
            lines = _copying(lines, body)
        elif lines is text:
            lines = text.skimmed()
        if may_split or label or self._raw_limit or body is not None:
            after_gap = True
            for line in lines:
                if may_split and line.startswith("From ") and _starts_message(line[:300], after_gap, text):
                    following = line
                    del kept[-2 if after_gap else -1 :]
                    break
                after_gap = line in ("\n", "\r\n")
        return headers, "".join(kept) or None, body, following


def _is_deleted(headers: Headers) -> bool:
    """Thunderbird only marks a message that it moves or deletes. A mark below a Received header is the sender's."""
    mark = headers.first("x-mozilla-status")
    return bool(mark and _EXPUNGED.fullmatch(mark)) and "x-mozilla-status" in takewhile(
        "received".__ne__, headers.names()
    )


def _is_placeholder(headers: Headers) -> bool:
    """Dovecot and UW IMAP keep an mbox's own data in a message. One that was received is a sender's imitation."""
    return headers.first("subject").strip() == _PLACEHOLDER and not headers.all("received")


def _fetch_label(headers: Headers) -> str | None:
    """The line that `doveadm fetch` printed above the message, which reads as a header."""
    above = takewhile(lambda name: name not in _MAIL_HEADERS, headers.names())
    return next((f"{name}:" for name in above if name in ("text", "hdr")), None)


def _refusing_another(lines: Iterator[str], label: str, ahead: Lines) -> Iterator[str]:
    """doveadm does not escape its label in a body, so to split there would let a sender make up messages."""
    for line in lines:
        if line.rstrip() == label and FIELD.match(ahead.peek()):
            raise OSError(_FETCHED)
        yield line


def _starts_message(line: str, after_gap: bool, ahead: Lines) -> bool:
    """Not every program escapes a body's lines that start with "From ".

    A line with the usual date starts a message. One of another form does so only if a mail header follows it.
    """
    is_placed = after_gap or re.search(r"\d:\d\d:\d\d .*\d{4}", line)
    if not is_placed or _ENVELOPE.fullmatch(line):
        return bool(is_placed)
    field = _ODD_ENVELOPE.fullmatch(line) and FIELD.match(ahead.peek())
    return bool(field and ("-" in field[1] or field[1].lower() in (*_MAIL_HEADERS, "status", "sender", "cc")))


def _keeping(lines: Iterator[str], kept: list[str], limit: float) -> Iterator[str]:
    size = 0
    for line in lines:
        size += len(line)
        if size > limit:
            kept.clear()
        else:
            kept.append(line)
        yield line


def _copying(lines: Iterator[str], file: IO[bytes]) -> Iterator[str]:
    """A line is written once the next is asked for, so the one that starts another message is not."""
    size = 0
    for line in lines:
        yield line
        if size < _LONGEST_BODY:
            size += file.write(to_bytes(line))
