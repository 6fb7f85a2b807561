"""Lets a report prove that the milter delivered its message, to whom, and what it saw in it.

A user can put any text into their Junk folder. So each judged message carries those facts with a signature, a keyed
BLAKE2 hash whose key only the store holds. A report takes all that identifies it from the seal, so edited copies of
one message are one report. The recipient is a digest, masked with that key, since mail is often sent on.
"""

import hashlib
import hmac
import secrets
import time
from base64 import urlsafe_b64encode
from collections.abc import Sequence
from typing import NamedTuple

from awl.key import to_bytes
from awl.models.reports.row import person
from awl.models.reports.scope import split
from awl.reading.facts import Facts, message_id
from awl.records import Identity, Record, RecordKey, digest
from awl.verdict import Outcome, Seal


class Delivery(NamedTuple):
    """What is known of a reported message. `Report` says what the fields mean."""

    message: str
    outcome: Outcome
    traits: Sequence[str] = ()
    facets: Sequence[str] = ()
    recipient: str = ""
    arrived: float = 0.0
    kept_before: float | None = None
    was_seen: bool = True
    was_flagged: bool = False
    was_kept: bool = False
    was_stranger: bool = True
    is_bounce: bool = False


def new_secret(key: RecordKey) -> Record:
    return Record(key, secrets.randbelow(10**15), secrets.randbelow(10**15), time.time())


def sealed(secret: Record, facts: Facts, sender: Identity, delivery: Delivery, recipient: str) -> Seal:
    """`recipient` is the name that `delivery` has the digest of. The header leaves it out."""
    flags = (delivery.was_flagged, delivery.was_kept, delivery.was_stranger, delivery.is_bounce)
    details = (
        delivery.message,
        _masked(secret, delivery.message, delivery.recipient),
        f"{int(delivery.arrived):x}",
        f"{round(max(delivery.kept_before or 0.0, 0.0) * 100):x}",
        "".join(["1" if flag else "0" for flag in flags]),
        ",".join(delivery.facets),
    )
    seal = Seal(delivery.outcome, recipient, tuple(delivery.traits), "", ".".join(details))
    return seal._replace(signature=_signature(secret, seal, facts, sender))


def is_sound(secret: Record | None, facts: Facts, sender: Identity) -> bool:
    seal = facts.judged.seal if facts.judged else None
    return bool(seal and secret and hmac.compare_digest(_signature(secret, seal, facts, sender), seal.signature))


def opened(secret: Record | None, facts: Facts, sender: Identity, unsealed: Delivery) -> Delivery:
    """What a delivered copy's seal proves. `unsealed` is what its other headers suggest."""
    seal = facts.judged.seal if facts.judged else None
    if not (seal and secret and is_sound(secret, facts, sender)):
        return unsealed
    if not seal.details:  # version 1 covers the Message-ID, but not the Date or the Subject
        return unsealed._replace(
            message=digest(message_id(facts.headers) or seal.signature)[:16],
            outcome=seal.outcome,
            traits=seal.traits,
            recipient=seal.recipient and person(seal.recipient),
            was_seen=True,
            was_flagged=seal.outcome in (Outcome.FLAGGED, Outcome.RESCUED),
            was_kept=False,
        )
    message, recipient, arrived, kept_before, flags, facets = seal.details.split(".")
    facts_then = (_masked(secret, message, recipient), int(arrived, 16), int(kept_before, 16) / 100, True)
    return Delivery(message, seal.outcome, seal.traits, split(facets), *facts_then, *(flag == "1" for flag in flags))


def _signature(secret: Record, seal: Seal, facts: Facts, sender: Identity) -> str:
    about = f"2 {seal.details}" if seal.details else seal.recipient
    text = "\0".join((*sender, message_id(facts.headers), about, seal.outcome.value, *seal.traits))
    return urlsafe_b64encode(_keyed_hash(secret, text, 12)).decode()


def _masked(secret: Record, message: str, recipient: str) -> str:
    """Masking it again gives it back."""
    return recipient and f"{int(recipient, 16) ^ int(_keyed_hash(secret, message, 6).hex(), 16):012x}"


def _keyed_hash(secret: Record, text: str, size: int) -> bytes:
    return hashlib.blake2b(to_bytes(text), key=b"%d %d" % (secret.weight, secret.total), digest_size=size).digest()
