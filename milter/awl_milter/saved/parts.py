"""Walks a MIME body as a stream, for the messages and the text in it.

The standard library reads each part's headers. Its parser would hold the whole body in memory.
It is slow to load, so that waits until a body is read.
"""

import binascii
import re
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, count
from typing import IO, NamedTuple

from awl.key import to_bytes
from awl.message import Headers
from awl_milter.saved.files import Mail
from awl_milter.saved.lines import read_headers
from awl_milter.saved.packing import spool

_MESSAGE_TYPES = ("message/rfc822", "message/global", "application/vnd.ms-outlook")
_MESSAGE_NAMES = (".eml", ".emlx", ".msg")
_NOT_BASE64 = re.compile(rb"[^A-Za-z0-9+/=]")
_LONGEST_LINE = 1 << 16
_DEEPEST = 10
_MOST_PARTS = 5000


class Refused(Exception):
    """Nothing can be learned from the message."""


class Part(NamedTuple):
    kind: str
    """`original` (SpamAssassin's), `message`, or `text`."""
    content: IO[bytes]
    """Decoded, and open until the next part is read."""


def parts(mail: Mail) -> Iterator[Part]:
    """It does not look into the messages that it finds."""
    if mail.body is not None:
        mail.body.seek(0)
        lines = iter(partial(mail.body.readline, _LONGEST_LINE), b"")
        yield from _walk(mail.headers, lines, "text/plain", 0, count())


def decoded(value: str) -> str:
    """A header's text, without RFC 2047's encoding."""
    from email.errors import HeaderParseError
    from email.header import decode_header, make_header

    try:
        return str(make_header(decode_header(value[:1000])))
    except (HeaderParseError, LookupError, ValueError):
        return value


def _walk(headers: Headers, lines: Iterator[bytes], default: str, depth: int, seen: Iterator[int]) -> Iterator[Part]:
    from email.message import Message

    if next(seen) > _MOST_PARTS:
        raise Refused(f"it has more than {_MOST_PARTS:,} parts")
    mime = Message()
    mime.set_default_type(default)
    for name in ("content-type", "content-disposition"):
        if value := headers.first(name):
            mime[name] = " ".join(value[:2000].split()).encode("ascii", "replace").decode()
    try:
        boundary, name = mime.get_boundary(), decoded(mime.get_filename("")).lower()
        original = depth == 1 and mime.get_param("x-spam-type") == "original"
    except (ValueError, TypeError):  # RFC 2231 parameters that make no sense
        return
    form = mime.get_content_type()
    if form.startswith("multipart/"):
        default = "message/rfc822" if form == "multipart/digest" else "text/plain"
        for section in _sections(lines, to_bytes(f"--{boundary}")) if boundary and depth < _DEEPEST else ():
            first = next(section, b"")
            text = (line.decode("latin-1") for line in chain([first], section))
            yield from _walk(read_headers(text)[0] if first.strip() else Headers(), section, default, depth + 1, seen)
        return
    message = form in _MESSAGE_TYPES or name.endswith(_MESSAGE_NAMES)
    if original or message or form.startswith("text/"):
        with spool() as content:
            for block in _decode(lines, headers.first("content-transfer-encoding").strip().lower()):
                content.write(block)
            content.seek(0)
            yield Part("original" if original else "message" if message else "text", content)


def _sections(lines: Iterator[bytes], delimiter: bytes) -> Iterator[Iterator[bytes]]:
    """The lines between each delimiter and the next. The last may be cut short."""
    more = True

    def section() -> Iterator[bytes]:
        nonlocal more
        more = False
        for line in lines:
            if line.startswith(delimiter) and (rest := line[len(delimiter) :].rstrip()) in (b"", b"--"):
                more = not rest
                return
            yield line

    current = section()  # the preamble
    while True:
        deque(current, maxlen=0)
        if not more:
            return
        yield (current := section())


def _decode(lines: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    if encoding != "base64":
        yield from map(binascii.a2b_qp, lines) if encoding == "quoted-printable" else lines
        return
    held = b""
    for line in lines:
        held += _NOT_BASE64.sub(b"", line)
        whole = len(held) - len(held) % 4
        try:
            yield binascii.a2b_base64(held[:whole])
        except binascii.Error:
            return
        held = held[whole:]
