"""Fetches DKIM keys, through a cache that honours TTLs, and reads their limits."""

import dns.exception
import dns.name
import dns.nameserver
import dns.resolver

from awl_milter.errors import ConfigError
from awl_milter.settings.declared import DkimOptions

_CACHED_ANSWERS = 2000
_LONGEST_RECORD = 1500  # room for 8,192 bits; a larger key only serves to waste time


class Keys:
    def __init__(self, options: DkimOptions) -> None:
        try:
            self._resolver = dns.resolver.Resolver(configure=not options.nameservers)
        except dns.resolver.NoResolverConfiguration:
            raise ConfigError("the system has no name server; set [dkim] nameservers") from None
        if options.nameservers:
            self._resolver.nameservers = [
                dns.nameserver.Do53Nameserver(server.host, server.port) for server in options.nameservers
            ]
        self._resolver.timeout = options.timeout / max(len(self._resolver.nameservers), 2)
        self._resolver.cache = dns.resolver.LRUCache(_CACHED_ANSWERS)
        self._resolver.use_edns(0, 0, 1232)

    def fetch(self, name: str, seconds: float) -> bytes | None:
        """The key record; None if there is none, or DNS failed or took too long."""
        try:
            answer = self._resolver.resolve(dns.name.from_text(name), "TXT", lifetime=seconds, search=False)
        except (dns.exception.DNSException, OSError):
            return None
        records = [b"".join(record.strings) for record in answer]
        return next((record for record in records if b"p=" in record and len(record) <= _LONGEST_RECORD), None)


def key_for(record: bytes, hash_name: str, for_subdomain: bool) -> bytes | None:
    """The record without its limits, or None if they rule the signature out (RFC 6376, 3.6.1).

    dkimpy ignores `t=` and `h=`, and takes a list in `s=` for an unknown service.
    """
    pairs = [tag.partition(b"=")[::2] for tag in b"".join(record.split()).split(b";") if tag]
    tags, used = dict(pairs), hash_name.encode("ascii", "replace").lower()

    def listed(name: bytes, default: bytes) -> list[bytes]:
        return tags.get(name, default).lower().split(b":")

    flags = listed(b"t", b"")
    if len(tags) < len(pairs) or b"y" in flags or (b"s" in flags and for_subdomain):
        return None
    if used not in listed(b"h", used) or not {b"*", b"email"}.intersection(listed(b"s", b"*")):
        return None
    return b";".join(b"=".join(pair) for pair in pairs if pair[0] not in (b"t", b"h", b"s"))
