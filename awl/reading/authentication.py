"""Reads whether a message's From domain vouches for it, as the site's own checks have found.

The scanner has checked DKIM and DMARC, and names the outcome among its rules. Authentication-Results under
the site's ids, and signatures that we verified, count too. A message passes if DMARC passed, or if a domain
of the same owner signed it. A sending service's own signature proves nothing about its customer, and SPF
alone is about the envelope. A failure of DMARC outweighs everything else.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence

from awl.message import Headers
from awl.reading.domains import domain_of, same_owner
from awl.reading.scanner import Rule
from awl.reading.sender import parse_addresses
from awl.reading.signer import dmarc_results
from awl.verdict import Authentication

_SPAMASSASSIN_PASSES = frozenset({"DKIM_VALID_AU", "DMARC_PASS"})
_FAILURES = frozenset(
    {"DMARC_NONE", "DMARC_QUAR", "DMARC_REJECT"}
    | {"DMARC_POLICY_SOFTFAIL", "DMARC_POLICY_QUARANTINE", "DMARC_POLICY_REJECT"}
)
_RSPAMD_DMARC = re.compile(r"DMARC_(?:POLICY_\w+|NA|BAD_POLICY|DNSFAIL)")
_RSPAMD_DKIM = re.compile(r"R_DKIM_(?:ALLOW|NA|REJECT|TEMPFAIL|PERMFAIL)")


def read_authentication(
    headers: Headers, address: str, rules: Sequence[Rule], signers: Iterable[str], authserv_ids: Collection[str]
) -> Authentication:
    """`rules` are the scanner's, and `signers` the domains whose signatures the site found valid."""
    domain, names = domain_of(address), {rule.name for rule in rules}
    dmarc = list(dmarc_results(headers, authserv_ids))
    if not _FAILURES.isdisjoint(names) or any(not result.passed for result in dmarc):
        return Authentication.FAIL
    if not _SPAMASSASSIN_PASSES.isdisjoint(names) and _has_one_author(headers):
        return Authentication.PASS
    vouching = (*signers, *(result.domain for result in dmarc), *_vouched_by_rspamd(rules, names))
    return Authentication.PASS if any(same_owner(name.lower(), domain) for name in vouching) else Authentication.NONE


def _has_one_author(headers: Headers) -> bool:
    """SpamAssassin does not say which domain it means. With a second author, it may be a forger's own."""
    first, *more = headers.all("from")
    return not more and (first.count("@") == 1 or len({domain_of(one.lower()) for one in parse_addresses(first)}) == 1)


def _vouched_by_rspamd(rules: Sequence[Rule], names: Collection[str]) -> Iterator[str]:
    """The domains in its passing symbols.

    Text that another symbol quotes from the message can look just like one. But the real outcome of that check
    is then in the list as well, so a symbol counts only if it is the one outcome of its check.
    """
    for passing, check in (("DMARC_POLICY_ALLOW", _RSPAMD_DMARC), ("R_DKIM_ALLOW", _RSPAMD_DKIM)):
        outcomes = [rule for rule in rules if check.fullmatch(rule.name)] if passing in names else []
        if len(outcomes) == 1:
            yield from (option.partition(":")[0].strip().lower() for option in outcomes[0].options.split(","))
