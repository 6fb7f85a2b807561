"""What the counts of recent mail give away."""

import time
from collections.abc import Iterator

from awl.key import LOCAL, NO_NETWORK
from awl.policy import Policy
from awl.stores.base import Store
from awl.verdict import Skip
from awl_milter.check.findings import Finding, fail, note, ok
from awl_milter.stats import ledger
from awl_milter.stats.summary import judged
from awl_milter.text.strings import plural

_NEARLY_ALL, _FEW, _ENOUGH = 0.9, 10, 20
_WHY_SKIPPED = {
    Skip.NO_SCORE: "the scanner is down, comes after the milter, or writes no header that [score] names; "
    "rspamd writes none until its milter_headers ask for one",
    Skip.CONFLICTING_SCORES: "two scanners disagree, or senders' own score headers get through; "
    "list only your scanner's header in [score], and put guard ahead of it",
    Skip.ALREADY_ADJUSTED: "SpamAssassin's own AWL or TxRep is on, or the mail meets this milter twice",
    Skip.OVERRIDE: "the scanner's verdicts do not follow from its scores; "
    "its threshold may differ from required, or a welcome or block list covers nearly all mail",
    Skip.NO_SENDER: "the mail has no From address when it reaches the milter",
    Skip.TOO_LARGE: "its headers are too large, as in a flood or a mail loop",
    Skip.STORE_ERROR: "the store failed or was too slow; the milter's log says why",
    Skip.WRAPPED: "SpamAssassin wraps it in a report ahead of the milter; set report_safe 0",
}
_WHY_ONE_ORIGIN = {
    LOCAL: "it counts as the site's own; if it comes through a NAT or a proxy, list that in untrusted_networks",
    NO_NETWORK: "it shows no public address; if a NAT or a proxy hides the clients, let the mail server see them",
}
_UNPROVEN = (
    "so senders are known only by their network; turn on its DKIM and DMARC checks and have it name its rules "
    "in the score header, or set authserv_ids or verify in [dkim]"
)
_GATEWAY = "if that is your backup MX, gateway or forwarder, list its address in trusted_networks"


def check_traffic(store: Store, policy: Policy) -> Iterator[Finding]:
    counts, origins = ledger.Ledger(store, policy.username).recent(time.time(), _ENOUGH)
    if not (messages := counts[ledger.MESSAGES]):
        return
    skipped, latest = messages - judged(counts), f"the latest {plural(messages, 'message')}"
    if skipped >= _NEARLY_ALL * messages:
        reason = max(Skip, key=lambda reason: counts[ledger.SKIPPED + reason.value])
        level = fail if messages >= _FEW else note
        yield level(
            f"mail: skipped {skipped:,} of {latest}, most as {reason.value}. Likely cause: {_WHY_SKIPPED[reason]}"
        )
    else:
        yield ok(f"mail: judged {messages - skipped:,} of {latest}")
    if policy.model == "reputation" and messages - skipped >= _FEW and not counts[ledger.AUTHENTICATED]:
        yield note(f"mail: the scanner reported no authentication (DKIM or DMARC) for any of {latest}, {_UNPROVEN}")
    for base, count in origins.most_common(1):
        if messages >= _ENOUGH and count >= _NEARLY_ALL * messages:
            yield note(f"mail: {count:,} of {latest} have the one origin {base}: {_WHY_ONE_ORIGIN.get(base, _GATEWAY)}")
