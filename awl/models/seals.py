"""Lets a report prove that the milter delivered its message, to whom, and with which traits.

A user can put any text into their Junk folder. So each judged message carries those facts with a signature,
a keyed BLAKE2 hash whose key only the store holds.
"""

import hashlib
import hmac
import secrets
import time
from base64 import urlsafe_b64encode
from collections.abc import Mapping

from awl.key import to_bytes
from awl.records import Identity, Record, RecordKey, secret_key
from awl.stores.base import Store
from awl.verdict import Seal

_REMEMBERED_FOR = 60.0  # seconds; a restored backup may bring another key


class Sealer:
    def __init__(self, site: str) -> None:
        self._key = secret_key(site)
        self._remembered: tuple[Store | None, bytes, float] = (None, b"", 0.0)

    def sign(self, store: Store, seal: Seal, sender: Identity, message_id: str) -> Seal:
        text = "\0".join((*sender, message_id, seal.recipient, seal.outcome.value, *seal.traits))
        signature = hashlib.blake2b(to_bytes(text), key=self._secret(store), digest_size=12).digest()
        return Seal(seal.outcome, seal.recipient, seal.traits, urlsafe_b64encode(signature).decode())

    def is_genuine(self, store: Store, seal: Seal, sender: Identity, message_id: str) -> bool:
        return hmac.compare_digest(self.sign(store, seal, sender, message_id).signature, seal.signature)

    def _secret(self, store: Store) -> bytes:
        known_store, secret, until = self._remembered
        if known_store is store and time.monotonic() < until:
            return secret
        record = Record(self._key, secrets.randbelow(10**15), secrets.randbelow(10**15), time.time())

        def keep_the_first(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record]:
            nonlocal record
            record = found.get(self._key, record)
            return {} if found else {self._key: record}

        store.change([self._key], keep_the_first)
        secret = b"%d %d" % (record.weight, record.total)
        self._remembered = store, secret, time.monotonic() + _REMEMBERED_FOR
        return secret
