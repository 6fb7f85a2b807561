"""Reads messages from files as people save them, one at a time and without their bodies."""

import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import IO, Any, NamedTuple

from awl.message import MAX_HEADER_BYTES, Headers
from awl_milter.text.strings import detect_encoding

_FIELD = re.compile(r"([!-9;-~]+)[ \t]*:[ \t]*")
_ENVELOPE = re.compile(r"From (?:.*\d:\d\d.*|\S*)\s*")
_MAIL_HEADERS = frozenset(
    {"from", "received", "return-path", "message-id", "subject", "to", "date", "x-spam-status", "x-spam-score"}
)
_LONGEST_LINE = 2 * MAX_HEADER_BYTES


class Mail(NamedTuple):
    source: str
    headers: Headers
    envelope: str = ""
    """The mbox's `From ` line."""
    raw: str | None = None
    """The whole message, if it was asked for and is not too long."""


class MailReader:
    """Goes on past a file that cannot be read, after telling `complain` of it."""

    def __init__(self, complain: Callable[[str], None], spare: Collection[str] = (), raw_limit: float = 0) -> None:
        self._complain = complain
        self._spare = spare
        self._raw_limit = raw_limit
        self.failures = 0

    def read(self, paths: Iterable[str]) -> Iterator[Mail]:
        """Each path is a message, an mbox (gzipped or not), a Maildir, a folder of these, or `-`."""
        for path in paths:
            try:
                if path != "-" and os.path.isdir(path):
                    inside = _listing(path)
                    if not inside and not _is_maildir(path):
                        self.fail(f"{path}: the folder is empty")
                    yield from self.read(inside)
                else:
                    yield from self._read_file(path)
            except (OSError, EOFError, zlib.error, UnicodeError) as error:
                self.fail(f"{getattr(error, 'filename', None) or path}: {getattr(error, 'strerror', None) or error}")

    def fail(self, message: str) -> None:
        self.failures += 1
        self._complain(message)

    def _read_file(self, path: str) -> Iterator[Mail]:
        with ExitStack() as stack:
            binary = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            lines = _lines(binary)
            start = next((line for line in lines if line.strip()), None)
            if start is None:
                self.fail(f"{path}: not a mail message: it is empty")
                return
            is_mbox = start.startswith("From ") and not _FIELD.match(start)
            if not is_mbox:
                lines = chain([start], lines)
            may_split = is_mbox and not path.lower().endswith(".eml")
            envelope, number = start if is_mbox else "", 1
            while True:
                headers, raw, following = self._read_message(lines, may_split)
                source = f"{path}:{number}" if following or number > 1 else path
                if headers.too_large or any(name in _MAIL_HEADERS or name in self._spare for name in headers.names()):
                    yield Mail(source, headers, envelope, raw)
                else:
                    self.fail(f"{source}: not a mail message: it does not start with mail headers")
                if following is None:
                    return
                envelope, number = following, number + 1

    def _read_message(self, lines: Iterator[str], may_split: bool) -> tuple[Headers, str | None, str | None]:
        """The headers, the raw text if wanted, and the next message's `From ` line if there is one."""
        kept: list[str] = []
        if self._raw_limit:
            lines = _keeping(lines, kept, self._raw_limit)
        headers, last = self._read_headers(lines)
        following = None
        if may_split or self._raw_limit:
            after_gap = True
            for line in chain([last], lines):
                if may_split and line.startswith("From ") and _starts_message(line, after_gap):
                    following = line
                    del kept[-2 if after_gap else -1 :]
                    break
                after_gap = line in ("\n", "\r\n")
        return headers, "".join(kept) or None, following

    def _read_headers(self, lines: Iterator[str]) -> tuple[Headers, str]:
        """As mail servers do, end at a line that is no header. Returns that line too."""
        headers = Headers(spare=self._spare)
        name = value = last = ""
        for line in lines:
            if name and line[0] in " \t":
                if len(value) <= MAX_HEADER_BYTES:
                    value += "\n" + line.rstrip("\r\n")
            elif match := _FIELD.match(line):
                if name:
                    headers.add(name, value)
                name, value = match[1], line[match.end() :].rstrip("\r\n")
            elif name or line.strip():
                last = line
                break
        if name:
            headers.add(name, value)
        return headers, last


def _starts_message(line: str, after_gap: bool) -> bool:
    """Not every program escapes a body's lines that start with "From "."""
    return bool(_ENVELOPE.fullmatch(line[:300])) and (after_gap or bool(re.search(r"\d:\d\d:\d\d .*\d{4}", line[:300])))


def _keeping(lines: Iterator[str], kept: list[str], limit: float) -> Iterator[str]:
    size = 0
    for line in lines:
        size += len(line)
        if size > limit:
            kept.clear()
        else:
            kept.append(line)
        yield line


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes were read to look at them. A pipe cannot seek back."""

    def __init__(self, start: bytes, rest: IO[bytes] | gzip.GzipFile) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._start.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _lines(binary: IO[bytes] | gzip.GzipFile) -> Iterator[str]:
    start = binary.read(4096)
    stream = io.BufferedReader(_Rejoined(start, binary), 1 << 16)
    if start.startswith(b"\x1f\x8b"):
        return _lines(gzip.GzipFile(fileobj=stream))
    # A lone CR ends a line only in a file that has no LF. Otherwise it is text, as it is to a milter.
    newline = "\n" if b"\n" in start or b"\r" not in start else None
    text = io.TextIOWrapper(stream, *detect_encoding(start), newline=newline)
    return iter(partial(text.readline, _LONGEST_LINE), "")


def _is_maildir(path: str) -> bool:
    return any(os.path.isdir(os.path.join(path, name)) for name in ("cur", "new"))


def _listing(path: str) -> list[str]:
    """In name order, which in a Maildir is the order of arrival."""
    folders = [os.path.join(path, name) for name in ("cur", "new")] if _is_maildir(path) else [path]
    found = [entry for folder in folders if os.path.isdir(folder) for entry in os.scandir(folder)]
    return [
        entry.path
        for entry in sorted(found, key=lambda entry: entry.name)
        if not entry.name.startswith(".") and (entry.is_file() or entry.is_dir(follow_symlinks=False))
    ]
