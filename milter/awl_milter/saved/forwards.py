"""Tells a user's forward from other mail, and takes the attached messages out of it.

Only the site's own user is believed: an outsider could attach a message in any victim's name. So could the
sender of a message that a user forwards inline or redirects, since its attachments travel along.
"""

import re
from collections.abc import Iterator

from awl.key import LOCAL
from awl.reading.facts import Facts
from awl_milter.headers.delivered import judged_origins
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
