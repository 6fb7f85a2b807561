"""Finds who signed a message, from the site's own Authentication-Results (RFC 8601).

A header under one of the site's authserv-ids is believed, so the site must delete those that
come with the message. `claims_id` is the one test for both, so all that is believed is deleted.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from awl.message import Headers
from awl.reading.domains import as_domain

_TOKEN = re.compile(r'\\.|[()";]|[^\\()";]+', re.DOTALL)
_PASS = re.compile(r"\s*dkim\s*(?:/\s*1\s*)?=\s*pass\b", re.ASCII | re.IGNORECASE)
_DMARC = re.compile(r"\s*dmarc\s*(?:/\s*1\s*)?=\s*(pass|fail)\b", re.ASCII | re.IGNORECASE)
_FROM_DOMAIN = re.compile(r'"[^"]*"|\sheader\.from\s*=\s*"?([^\s"]+)', re.IGNORECASE)
_LONGEST_RESULT = 2000


class DmarcResult(NamedTuple):
    passed: bool
    domain: str


def claims_id(value: str, authserv_ids: Collection[str]) -> bool:
    """Whether an Authentication-Results value says that it was written under one of the ids."""
    words = next(_clauses(value)).replace('"', " ").replace("\\", "").lower().split()
    # OpenDKIM can append a job id after a slash.
    name = words[0].partition("/")[0].rstrip(".") if words else None
    return any(name == known.lower().rstrip(".") for known in authserv_ids)


def passing_signers(headers: Headers, authserv_ids: Collection[str]) -> Iterator[str]:
    """The signing domain of each `dkim=pass` reported under one of the ids."""
    for clause in _believed_results(headers, authserv_ids):
        if _PASS.match(clause):
            yield from _signing_domain(clause)


def dmarc_results(headers: Headers, authserv_ids: Collection[str]) -> Iterator[DmarcResult]:
    for clause in _believed_results(headers, authserv_ids):
        if result := _DMARC.match(clause):
            domain = next(filter(None, _FROM_DOMAIN.findall(clause)), "")
            yield DmarcResult(result[1].lower() == "pass", as_domain(domain))


def _believed_results(headers: Headers, authserv_ids: Collection[str]) -> Iterator[str]:
    for value in headers.all("authentication-results") if authserv_ids else ():
        if claims_id(value, authserv_ids):
            yield from (clause for clause in _clauses(value) if len(clause) < _LONGEST_RESULT)


def choose_signer(signers: Iterable[str], address: str) -> str:
    """One signer stands for a message: the sender's own domain if it signed, else the first by name."""
    names = {name for name in map(as_domain, signers) if name}
    return min(names, key=lambda name: (not is_aligned(name, address), name), default="")


def is_aligned(signer: str, address: str) -> bool:
    """Whether the signer is the address's domain, or a parent of it."""
    return "." in signer and f".{address.rpartition('@')[2]}".endswith(f".{signer}")


def _signing_domain(clause: str) -> Iterator[str]:
    import authres  # only signed mail pays for the import

    clause = clause.encode("ascii", "replace").decode().lower()
    try:
        result = authres.AuthenticationResultsHeader.parse_value(f"id; {clause}").results[0]
    except authres.AuthResError:
        return
    if name := result.header_d or (result.header_i or "").rpartition("@")[2]:
        yield name


def _clauses(value: str) -> Iterator[str]:
    """The parts between semicolons, without comments, so that one bad result spoils no other."""
    kept: list[str] = []
    depth = 0
    quoted = False
    for match in _TOKEN.finditer(value):
        token = match[0]
        if token == "(" and not quoted:
            depth += 1
            kept.append(" ")
        elif depth:
            depth -= token == ")"
        elif token == ";" and not quoted:
            yield " ".join("".join(kept).split())
            kept = []
        else:
            quoted ^= token == '"'
            kept.append(token)
    yield " ".join("".join(kept).split())
