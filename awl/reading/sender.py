"""Reads the sender's address from a From header as people and programs really write it.

The standard library's parsers give up on common faults such as an unquoted comma, and their
answers change between patch releases, while a stored key must not. Time is linear in the input.
"""

import re
from collections.abc import Iterator

_TOKEN = re.compile(r'\\.|["()<>,;:]|\s+|[^\\"()<>,;:\s]+|\\', re.ASCII | re.DOTALL)
_ENCODED_WORD = re.compile(r"=\?[^?\s]*\?[bBqQ]\?[^?\s]*\?=")
# The common forms, which need no tokens: `Name <a@b>`, `"Name" <a@b>` and `a@b`.
_SIMPLE = r"[\w.+-]+@[\w.-]+"
_PLAIN = re.compile(rf'\s*(?:(?:"[^"\\]*" ?|\w[\w .-]*)?<({_SIMPLE})>|({_SIMPLE}))\s*', re.ASCII)
_SPACE = " \t\r\n\f\v"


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
