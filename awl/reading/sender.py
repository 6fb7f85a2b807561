"""Reads who sent a message: the address in its From header, and which of that address's kinds of mail it is.

The standard library's parsers give up on common faults such as an unquoted comma, and their
answers change between patch releases, while a stored key must not. Time is linear in the input.
"""

import re
from collections.abc import Iterator

from awl.key import fold_address, mailbox
from awl.message import Headers
from awl.reading.domains import as_domain
from awl.records import digest
from awl.verdict import Stream, StreamKind

_TOKEN = re.compile(r'\\.|["()<>,;:]|\s+|[^\\"()<>,;:\s]+|\\', re.ASCII | re.DOTALL)
_ENCODED_WORD = re.compile(r"=\?[^?\s]*\?[bBqQ]\?[^?\s]*\?=")
# The common forms, which need no tokens: `Name <a@b>`, `"Name" <a@b>` and `a@b`.
_SIMPLE = r"[\w.+-]+@[\w.-]+"
_PLAIN = re.compile(rf'\s*(?:(?:"[^"\\]*" ?|\w[\w .-]*)?<({_SIMPLE})>|({_SIMPLE}))\s*', re.ASCII)
_AFTER_AT = re.compile(r'@([^@<>",]*)')
_SPACE = " \t\r\n\f\v"
_POST_ADDRESS = re.compile(r"mailto:([^\s?>]+)", re.IGNORECASE)
_VIA = re.compile(r"[ _]via[ _]")
_AUTHOR_HEADERS = ("x-original-from", "x-original-sender", "x-mailfrom", "reply-to")
_AUTOMATIC_HEADERS = ("x-autoreply", "x-autorespond", "x-auto-response-suppress")
_LONGEST = 100


def parse_sender(value: str) -> str | None:
    """The first address in the header, as written; None if it holds none."""
    if plain := _PLAIN.fullmatch(value):
        return plain[1] or plain[2]
    tokens = _TOKEN.findall(value)
    found = next(_addresses(_without_comments(_join_quoted(tokens))), None)
    if found is None and (tokens.count('"') % 2 or tokens.count("(") > tokens.count(")")):
        # An unbalanced quote or bracket swallowed the address, so try again without them.
        found = next(_addresses([" " if token in '"()' else token for token in tokens]), None)
    return found


def has_one_domain(value: str) -> bool:
    """Whether every parser must find the same domain in a From header, whatever it takes for a comment."""
    if value.count("@") == 1 or _PLAIN.fullmatch(value):
        return True
    return len({domain.strip(_SPACE + ")") for domain in _AFTER_AT.findall(value.lower())}) == 1


def parse_addresses(value: str) -> Iterator[str]:
    """Every address in a header such as To."""
    return _addresses(_without_comments(_join_quoted(_TOKEN.findall(value))))


def _join_quoted(tokens: list[str]) -> list[str]:
    """Make each quoted string one token. A quote inside a comment is plain text."""
    joined: list[str] = []
    quoted: list[str] = []
    depth = 0
    for token in tokens:
        if quoted:
            quoted.append(token)
            if token == '"':
                joined.append("".join(quoted))
                quoted = []
        elif token == '"' and not depth:
            quoted = [token]
        else:
            depth = max(depth + (token == "(") - (token == ")"), 0)
            joined.append(token)
    return joined


def _without_comments(tokens: list[str]) -> list[str]:
    kept = []
    depth = 0
    for token in tokens:
        if token == "(":
            depth += 1
        elif token == ")" and depth:
            depth -= 1
        elif not depth:
            kept.append(token)
    return kept


def _addresses(tokens: list[str]) -> Iterator[str]:
    """For each mailbox, the address in angle brackets, else its first bare one."""
    bare: str | None = None
    word: list[str] = []
    in_angle = False
    for token in (*_close_up(tokens), ","):
        if token not in "<>,;:" and (in_angle or token[0] not in _SPACE):
            word.append(token)
            continue
        address = _address(word, in_angle)
        word = []
        if not in_angle:
            bare = bare or address
        elif address and token != ":":
            bare = None
            yield address
        if token in "<>":
            in_angle = token == "<"
        elif bare and token in ",;":
            yield bare
            bare = None


def _close_up(tokens: list[str]) -> list[str]:
    """Drop the white space that obsolete syntax allows around a lone `@`."""
    if "@" not in tokens:
        return tokens
    padded = ["", *tokens, ""]
    return [
        token
        for before, token, after in zip(padded, tokens, padded[2:], strict=False)
        if token[0] not in _SPACE or "@" not in (before, after)
    ]


def _address(word: list[str], in_angle: bool) -> str | None:
    text = "".join(word).strip(_SPACE)
    local, _, domain = text.rpartition("@")
    if not local or not domain or '"' in domain:
        return None
    if not in_angle and _ENCODED_WORD.fullmatch(text):
        return None
    if local[0] == local[-1] == '"' and re.fullmatch(r'"[^\s"\\(),:;<>@\[\]]+"', local):
        local = local[1:-1]  # needless quotes are no part of the address
    return f"{local}@{domain}".replace("\r", "").replace("\n", "")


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


def read_name(headers: Headers) -> str:
    """A short digest of the name in From. Empty if there is none."""
    name = " ".join(headers.first("from")[: 2 * _LONGEST].rpartition("<")[0].replace('"', "").lower().split())
    return name and digest(name)[:6]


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


def is_bounce(headers: Headers, address: str, envelope_sender: str) -> bool:
    """Spam can have the null sender too, so it must also look like a mail server's report."""
    if envelope_sender != "<>" and not envelope_sender.lower().startswith("mailer-daemon"):
        return False
    is_report = headers.first("content-type").lstrip().lower().startswith("multipart/report")
    return is_report or address.startswith(("mailer-daemon@", "postmaster@"))


def is_automatic(headers: Headers, envelope_sender: str) -> bool:
    """An automatic reply (RFC 3834, and the older signs), a bounce, a read receipt or a mailing."""
    return (
        envelope_sender == "<>"
        or headers.first("auto-submitted").partition(";")[0].strip().lower() not in ("", "no")
        or headers.first("precedence").strip().lower() in ("auto_reply", "auto-reply", "bulk", "junk", "list")
        or headers.first("content-type").lstrip().lower().startswith("multipart/report")
        or any(map(headers.all, _AUTOMATIC_HEADERS))
    )
