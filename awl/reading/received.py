"""Reads the peer's address from a Received header (RFC 5321, section 4.4).

Only the structure of the `from` clause is used. In order of preference the peer is:

1. the address in a comment: `from helo (name [ADDRESS])`, `from name (ADDRESS)`;
2. an address after the first word: `from name [ADDRESS]`;
3. the first word itself: `from [ADDRESS] (helo=name)`.

What follows `HELO`, `helo=` and their like is the client's claim and never counts. Nor does a
host name that spells an address, or anything from `by` on. Time is linear in the input.
"""

import re
from functools import lru_cache
from ipaddress import IPv4Address
from typing import NamedTuple

from awl.network import IPAddress, parse_ip

# The first word is usually the HELO name. It is taken whole, so that no part of it is read as syntax.
_START = re.compile(r"\s*\[?from\b\s*([^\s(;]*)", re.ASCII)
_NAME_AND_ADDRESS = re.compile(r"[\w.-]+(\[[^\[\]]+\])", re.ASCII)
_TOKEN = re.compile(r"[();]|\[[^\s\[\]()]*\]|[^\s()\[\];,]+", re.ASCII)
# RFC 5321's own form, which most lines have, read in one step.
_OCTET = r"(?:25[0-5]|2[0-4]\d|1?\d?\d)"
_USUAL = re.compile(
    rf"\s*from [\w.-]+\s+\((?:(?:[\w-]+\.[\w.-]+|unknown|localhost)\s+)?\[({_OCTET}(?:\.{_OCTET}){{3}})\]\)"
    r"\s+by\s+[\w-]+\.[\w.-]+\s+(?:\([\w./ -]*\)\s+)?with\s+([\w-]+)[\s;]",
    re.ASCII,
)
_CLAUSE_ENDS = frozenset({"by", "with", "via", "id", "for"})
# The rest of a comment after one of these words was chosen by the client.
_CLAIMS = frozenset(
    {"helo", "ehlo", "lhlo", "claiming", "claimed", "envelope-from", "envelope-sender"}
    | {"authenticated", "using", "client", "account", "proxying"}
)
# The server says that it does not know the peer, so the first word is only the HELO name.
_NO_PEER = (["unverified"], ["unknown", "[unknown]"])
_FETCH = frozenset(f"{name}{tls}" for name in ("pop", "pop3", "imap", "imap4") for tls in ("", "s", "-ssl")) - {
    "pop-ssl"
}
_AUTHENTICATED = frozenset({"asmtp", *(f"{kind}smtp{end}" for kind in ("", "e", "utf8") for end in ("a", "sa"))})
_DELIVERY = frozenset(
    f"{kind}lmtp{end}" for kind in ("", "e", "utf8") for end in ("", "s", "a", "sa")
)  # RFC 3848, 6531
_LONGEST_REMEMBERED = 400
_LONGEST_READ = 8000  # no client can make a server write so long a `from` clause
_WRAPPER = re.compile(r"\s*from\s+localhost\s+by\s+\S+\s+with\s+SpamAssassin\b", re.ASCII)
_CHECKED_NAME = re.compile(r"from \S+ \((?:[^\s@]*@)?([\w.-]+) \[[^\]]+\](?! \(may be forged)", re.ASCII)
_EXIM_NAME = re.compile(r"from ([\w.-]+) \(\[", re.ASCII)
_JAVA_NAME = re.compile(r"(?:[\w-]+\.[\w.-]+|localhost)?/", re.ASCII)  # Java prints NAME/ADDRESS


class Relay(NamedTuple):
    """A machine that handed the message on, or from which it was fetched."""

    address: IPAddress
    protocol: str = ""

    @property
    def authenticated(self) -> bool:
        return self.protocol in _AUTHENTICATED

    @property
    def is_delivery(self) -> bool:
        """A mail server handing mail to its mailbox store. A login here is the server's own."""
        return self.protocol in _DELIVERY

    @property
    def is_fetch(self) -> bool:
        return self.protocol in _FETCH


def parse_received(value: str) -> Relay | None:
    """The relay that a Received header records; None if it names no peer or is a mailbox fetch."""
    relay = parse_relay_or_fetch(value)
    return None if relay is None or relay.is_fetch else relay


def parse_relay_or_fetch(value: str) -> Relay | None:
    start = value.find("with ", 0, _LONGEST_REMEMBERED)
    if start > 0 and (relay := _from_start(value[: value.find(" ", start + 5, _LONGEST_REMEMBERED) + 1])):
        return relay
    return _parse(value[:_LONGEST_READ].lower(), lenient=True)


@lru_cache(2048)
def _from_start(start: str) -> Relay | None:
    """The relay, if this much of a line settles it. Up to its protocol, a relay's line is always the same."""
    relay = _parse(start.lower(), lenient=False)
    return relay if relay and relay.protocol else None


def _parse(value: str, lenient: bool) -> Relay | None:
    if usual := _USUAL.match(value):
        return _hop(parse_ip(usual[1]), usual[2])
    return _parse_clauses(value, lenient)


def verified_name(value: str) -> str:
    """The peer's reverse name, where the server writes one only after checking it: Postfix, Sendmail, Exim."""
    value = " ".join(value[:1000].lower().split())
    match = _CHECKED_NAME.match(value) or (" (exim " in value and _EXIM_NAME.match(value))
    return match[1] if match else ""


def is_wrappers_line(value: str) -> bool:
    """Whether it is the one Received header of the report in which SpamAssassin encloses a message."""
    return bool(_WRAPPER.match(value))


def _parse_clauses(value: str, lenient: bool = True) -> Relay | None:
    start = _START.match(value)
    if start is None:
        return None
    name, rest = start[1], value[start.end() :]
    if name == "by" and not rest.lstrip().startswith("("):  # there is no name, nor any peer
        return None
    tokens = _TOKEN.findall(rest)
    clauses = _clauses(tokens, lenient=False) or (_clauses(tokens, lenient=True) if lenient else None)
    if clauses is None:
        return None
    words, comments, protocol = clauses
    if joined := _NAME_AND_ADDRESS.fullmatch(name):
        words.insert(0, joined[1])
    return _hop(_peer(name, words, comments), protocol)


def _hop(peer: IPAddress | None, protocol: str) -> Relay | None:
    if peer is None:  # getmail names no address; what matters of a fetch is only that it happened
        return Relay(IPv4Address(0), protocol) if protocol in _FETCH else None
    return Relay(peer, protocol)


def _clauses(tokens: list[str], lenient: bool) -> tuple[list[str], list[list[str]], str] | None:
    """The rest of the `from` clause, as bare words and comments, and the protocol after `with`.

    None if a comment in that clause is never closed; with `lenient`, `by` closes it.
    """
    words: list[str] = []
    comments: list[list[str]] = []
    depth = 0
    in_from = True
    previous = ""
    for token in tokens:
        if token == "(":
            depth += 1
            if in_from:
                comments.append([])
        elif token == ")":
            depth = max(depth - 1, 0)
        elif depth:
            if in_from and lenient and token == "by":
                depth, in_from = 0, False
            elif in_from:
                comments[-1].append(token)
        elif previous == "with":
            return words, comments, token
        elif token == ";":
            break
        else:
            previous = token
            in_from = in_from and token not in _CLAUSE_ENDS
            if in_from:
                words.append(token)
    return None if depth and in_from and not lenient else (words, comments, "")


def _peer(name: str, words: list[str], comments: list[list[str]]) -> IPAddress | None:
    for group in (*comments, words):
        if (address := _last_address(group)) is not None:
            return address
    return None if any(comment in _NO_PEER for comment in comments) else _literal(name)


def _last_address(tokens: list[str]) -> IPAddress | None:
    """The server writes the address last, after any name or ident that the client chose."""
    if len(tokens) == 2 and tokens[1][0] == "[" and tokens[0] in ("client", "account"):
        return _literal(tokens[1])  # a host that happens to have such a name
    found = None
    for position, token in enumerate(tokens):
        if token.startswith(("helo=", "ehlo=", "ident=")):
            break
        if token in _CLAIMS and (position == 0 or found is not None):
            break
        token = token.rpartition("@")[2].lstrip("[")
        found = _literal(token[name.end() :] if (name := _JAVA_NAME.match(token)) else token) or found
    return found


def _literal(token: str) -> IPAddress | None:
    return parse_ip(token.strip("[]"))
