"""Reads whether a message's From domain vouches for it, as the site's own checks have found.

The scanner has checked DKIM and DMARC, and names the outcome among its rules. Authentication-Results under the
site's ids, and signatures that we verified, count too. A message passes if DMARC passed, or if a domain of the
same owner signed it. A sending service's own signature proves nothing about its customer, and SPF alone is
about the envelope. A failure of DMARC outweighs everything else.

SpamAssassin names no domain, so its word counts only where the sender cannot have chosen what it is about: From
must leave no doubt of the author's domain, and DMARC_PASS must not rest on an ARC seal, which anybody can make.

An Authentication-Results header (RFC 8601) under one of the site's authserv-ids is believed, so the site must
delete those that come with the message. `claims_id` is the one test for both, so all that is believed is
deleted.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from awl.message import Headers
from awl.reading.domains import as_domain, domain_of, same_owner
from awl.reading.scanner import DMARC_FAILURES, Rule
from awl.reading.sender import has_one_domain
from awl.verdict import Authentication

_RSPAMD_CHECKS = {
    "DMARC_POLICY_ALLOW": ("DMARC_NA", "DMARC_BAD_POLICY", "DMARC_DNSFAIL"),
    "R_DKIM_ALLOW": ("R_DKIM_NA",),
}
"""Each passing symbol, and those that rspamd never gives beside it."""
_TOKEN = re.compile(r'\\.|[()";]|[^\\()";]+', re.DOTALL)
_PASS = re.compile(r"\s*dkim\s*(?:/\s*1\s*)?=\s*pass\b", re.ASCII | re.IGNORECASE)
_DMARC = re.compile(r"\s*dmarc\s*(?:/\s*1\s*)?=\s*(pass|fail)\b", re.ASCII | re.IGNORECASE)
_FROM_DOMAIN = re.compile(r'"[^"]*"|\sheader\.from\s*=\s*"?([^\s"]+)', re.IGNORECASE)
_LONGEST_RESULT = 2000


def read_authentication(
    headers: Headers, address: str, rules: Sequence[Rule], signers: Iterable[str], authserv_ids: Collection[str]
) -> Authentication:
    """`rules` are the scanner's, and `signers` the domains whose signatures the site found valid."""
    domain, names = domain_of(address), {rule.name for rule in rules}
    dmarc = list(dmarc_results(headers, authserv_ids))
    is_signed = "DKIM_VALID_AU" in names and _has_one_author(headers)
    if is_signed:
        names.discard("DMARC_NONE")  # such mail cannot fail, so these rules mean by it that there is no record
    if not DMARC_FAILURES.isdisjoint(names) or any(not result.passed for result in dmarc):
        return Authentication.FAIL
    is_sealed = "ARC_VALID" in names or headers.all("arc-seal")
    if is_signed or ("DMARC_PASS" in names and not is_sealed and _has_one_author(headers)):
        return Authentication.PASS
    vouching = (*signers, *(result.domain for result in dmarc), *_vouched_by_rspamd(rules, names))
    return Authentication.PASS if any(same_owner(name.lower(), domain) for name in vouching) else Authentication.NONE


def _has_one_author(headers: Headers) -> bool:
    first, *more = headers.all("from")
    return not more and has_one_domain(first)


def _vouched_by_rspamd(rules: Sequence[Rule], names: set[str]) -> Iterator[str]:
    """The domains in its passing symbols.

    It can also quote the body, which we do not see. So a symbol does not count beside a twin or its opposite.
    """
    for passing, opposites in _RSPAMD_CHECKS.items():
        found = [rule for rule in rules if rule.name == passing] if passing in names else []
        if len(found) == 1 and names.isdisjoint(opposites):
            yield from (option.partition(":")[0].strip().lower() for option in found[0].options.split(","))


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
