"""Decides which messages keep the scanner's verdict: all under `mode = watch`, and those to an exempt recipient.

A message has one set of headers, so one exempt recipient is enough, and the others get what the scanner alone would
have given them. An exemption goes before the watch, since acting would not change that message either.
"""

from collections.abc import Iterable

from awl.key import fold_address, mailbox, spellings
from awl.reading import scanner
from awl.reading.facts import Facts
from awl.verdict import EXEMPT, WATCH, Withheld
from awl_milter.settings.declared import Config


def is_among(recipient: str, names: Iterable[str], config: Config) -> bool:
    """`names` are addresses and @DOMAINs. An address covers its tags."""
    address = fold_address(recipient)
    forms = {*spellings(address), *spellings(mailbox(address, config.policy.recipient_delimiter + "+"))}
    return not {*forms, *(f"@{form.rpartition('@')[2]}" for form in forms if "@" in form)}.isdisjoint(names)


def why_withheld(recipients: Iterable[str], config: Config) -> str:
    """Empty if the milter acts."""
    exempt = config.actions.exempt
    if exempt and any(is_among(recipient, exempt, config) for recipient in recipients):
        return EXEMPT
    return WATCH if config.actions.mode == WATCH else ""


def withhold(facts: Facts, config: Config) -> Facts:
    """The scanner's own word counts, since our threshold may not be the scanner's."""
    if not (reason := why_withheld(facts.recipients, config)):
        return facts._replace(withheld=None) if facts.withheld else facts
    names = (*config.policy.score.names, scanner.STATUS)
    lines = [" ".join(value.split()) for name in names for value in facts.headers.all(name)]
    said = scanner.scanners_verdict(facts.headers, lines, facts.rspamd)
    return facts._replace(withheld=Withheld(reason, facts.unchanged().spam if said is None else said))
