"""Tells apart the kinds of mail that one From address sends, and tells a person's message from a program's."""

import re

from awl.key import fold_address, mailbox
from awl.message import Headers
from awl.reading.domains import as_domain
from awl.reading.sender import parse_sender
from awl.records import digest
from awl.verdict import Stream, StreamKind

_POST_ADDRESS = re.compile(r"mailto:([^\s?>]+)", re.IGNORECASE)
_VIA = re.compile(r"[ _]via[ _]")
_AUTHOR_HEADERS = ("x-original-from", "x-original-sender", "x-mailfrom", "reply-to")
_AUTOMATIC_HEADERS = ("x-autoreply", "x-autorespond", "x-auto-response-suppress")
_LONGEST = 100


def read_stream(headers: Headers, address: str) -> Stream:
    """A list that takes posts passes on its authors' mail. One that takes none is a newsletter."""
    identifier, post = list_id(headers), _POST_ADDRESS.search(headers.first("list-post"))
    if post or identifier:
        own_names = {mailbox(name, "+") for name in (address, fold_address(post[1]) if post else address)}
        display_name = headers.first("from").rpartition("<")[0]
        if (post and len(own_names) == 1) or _VIA.search(display_name):
            author = _author(headers, own_names, display_name)[:_LONGEST]
            return Stream(StreamKind.AUTHOR, digest(author)[:12], author)
        return Stream() if post else Stream(StreamKind.NEWSLETTER, identifier)
    return Stream(StreamKind.NEWSLETTER) if headers.all("list-unsubscribe") else Stream()


def list_id(headers: Headers) -> str:
    """RFC 2919. One that is no domain name is made to look like one."""
    text = headers.first("list-id").rpartition("<")[2].strip("> \t\r\n")[:_LONGEST]
    return text and (as_domain(text) or re.sub(r"[^a-z0-9.-]", "_", text.lower()))


def _author(headers: Headers, own_names: set[str], display_name: str) -> str:
    """Of a post whose From the list has rewritten: their address where the list kept it, else their name."""
    for name in _AUTHOR_HEADERS:
        written = parse_sender(headers.first(name))
        if written and (author := mailbox(fold_address(written), "+")) not in own_names:
            return author
    return " ".join(display_name.split()).strip('"')


def is_automatic(headers: Headers, envelope_sender: str) -> bool:
    """An automatic reply (RFC 3834, and the older signs), a bounce, a read receipt or a mailing."""
    return (
        envelope_sender == "<>"
        or headers.first("auto-submitted").partition(";")[0].strip().lower() not in ("", "no")
        or headers.first("precedence").strip().lower() in ("auto_reply", "auto-reply", "bulk", "junk", "list")
        or headers.first("content-type").lstrip().lower().startswith("multipart/report")
        or any(map(headers.all, _AUTOMATIC_HEADERS))
    )
