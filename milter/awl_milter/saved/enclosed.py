"""Takes the original out of a message that encloses it: a user's forward, or SpamAssassin's wrapper around spam.

Only the site's own user is believed: an outsider could attach a message in any victim's name. So could the
sender of a message that a user forwards inline or redirects, since its attachments travel along.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import IO

from awl.key import LOCAL
from awl.message import MAX_HEADER_BYTES, Headers
from awl.policy import VERDICT_NAMES
from awl.reading.facts import Facts
from awl.reading.received import is_wrappers_line
from awl_milter.headers.delivered import judged_origins
from awl_milter.headers.status import OWN_NAMES
from awl_milter.saved.files import Mail, MailReader
from awl_milter.saved.parts import Refused, decoded, parts

_ADVICE = "; forward the message as an attachment"
_INLINE = "it is an inline forward, which has lost the original's headers" + _ADVICE
_REDIRECTED = "it was redirected by a user, which hides the original's origin" + _ADVICE
_TWICE = "it is itself a user's forward; give the message that is attached to it"
_UNPROVEN = (
    "it is a forward, but its headers do not prove that a user of this site sent it; "
    "give the delivered copy, and list your own relays in trusted_networks"
)

_TAGS = r"\s*(?:(?:\[[^\]]{0,40}\]|\*+[^*]{1,30}\*+)\s*){0,3}\[?"
_FORWARD = re.compile(_TAGS + r"(?:fwd?|wg|tr|rv|enc|i|vb|vl|pd|doorst|ilt|转发|轉寄|転送|пересл)\s*[:\uff1a]", re.I)
_REPLY = re.compile(_TAGS + r"(?:re|aw|sv|antw|odp|res|r)\s*:", re.I)
_BREAK = re.compile(r"<(?:br|/?div|/?p|/?tr)\b[^<>]*>", re.I)
_MARKUP = re.compile(r"<[^<>@]*>")
_QUOTED = re.compile(
    r"^[> \t]*(?:-{2,12} ?(?:forwarded message|original message)|begin forwarded message:)"
    r"|^[> \t*]*(?:from|von|de|da|van|från|fra|od) ?:.{1,300}\n(?:.{0,300}\n){0,12}?"
    r"[> \t*]*(?:subject|betreff|objet|sujet|asunto|assunto|oggetto|onderwerp|ämne|emne|temat) ?:",
    re.I | re.M,
)
_TEXT_SEARCHED = 1 << 17
_RECIPIENT_NAMES = ("x-original-to", "delivered-to")


def may_be_users(facts: Facts) -> bool:
    """Whether anything says that one of the site's people sent it, and not an outsider, a list or a program."""
    headers = facts.headers
    automatic = headers.first("auto-submitted").strip().lower() not in ("", "no")
    bounce = headers.first("content-type").lstrip().lower().startswith("multipart/report")
    if automatic or bounce or headers.all("list-id"):
        return False
    return facts.own or LOCAL in judged_origins(headers)


def is_forward(mail: Mail, facts: Facts) -> bool:
    """Whether it is a user's message with others attached. Raises Refused for a user's other forwards."""
    headers = mail.headers
    if not may_be_users(facts):
        return False
    if headers.all("resent-from"):
        raise Refused(_REDIRECTED)
    attached = quotes = False
    for kind, content in parts(mail):
        if kind == "text":
            text = content.read(_TEXT_SEARCHED).decode("utf-8", "replace")
            quotes = quotes or bool(_QUOTED.search(_MARKUP.sub("", _BREAK.sub("\n", text))))
        else:
            attached = True
    if attached and not quotes:
        if not _is_users(facts):
            raise Refused(_UNPROVEN)
        return True
    subject = decoded(headers.first("subject"))
    marked = _FORWARD.match(subject) or headers.all("x-forwarded-message-id")
    if attached or marked or (quotes and not _REPLY.match(subject)):
        raise Refused(_INLINE)
    return False


def refuse_forward(mail: Mail, facts: Facts) -> None:
    """Raises Refused for an attached message that is itself a user's forward, whose sender is not to blame."""
    if is_forward(mail, facts):
        raise Refused(_TWICE)


def _is_users(facts: Facts) -> bool:
    """The Received headers and the milter must agree: while the milter is down, a sender can write its status."""
    origins = judged_origins(facts.headers)
    if not (facts.own and facts.sender and (origins or facts.headers.all("received"))):
        return False
    return origins <= {LOCAL, facts.sender.slot.base}


def attachments(mail: Mail, reader: MailReader) -> Iterator[Mail]:
    """The messages attached to a forward."""
    found = (content for kind, content in parts(mail) if kind != "text")
    for number, content in enumerate(found, 1):
        yield from reader.read_plain(f"{mail.source}, attachment {number}", content)


def may_be_wrapper(headers: Headers) -> bool:
    """A quick look, before the body is read. Only the facts tell whether the site's own scanner wrote that line."""
    lines = headers.all("received")
    return "SpamAssassin" in "".join(lines) and any(map(is_wrappers_line, lines))


def original(wrapper: Mail, reader: MailReader, score_names: Collection[str]) -> Iterator[Mail]:
    """The original, if its headers are all there, with the wrapper's score, verdict and recipient.

    The original's own copies of those headers, and of ours, may be the sender's, and are dropped.
    """
    if judged_origins(wrapper.headers):  # the milter saw where it came from, so it only poses as a wrapper
        return
    outer = {*score_names, *VERDICT_NAMES, *_RECIPIENT_NAMES}
    with suppress(Refused):
        for content in (content for kind, content in parts(wrapper) if kind == "original"):
            for mail in reader.read_plain(wrapper.source, content) if _has_whole_headers(content) else ():
                inner = [name for name in mail.headers.names() if name not in outer and name not in OWN_NAMES]
                fields = [(name, value) for name in outer for value in wrapper.headers.all(name)]
                fields += [(name, value) for name in inner for value in mail.headers.all(name)]
                if not mail.headers.too_large:
                    yield mail._replace(headers=Headers(fields, score_names), envelope=wrapper.envelope)
            return


def _has_whole_headers(content: IO[bytes]) -> bool:
    start = content.read(2 * MAX_HEADER_BYTES)
    content.seek(0)
    return b"\n\n" in start or b"\n\r\n" in start
