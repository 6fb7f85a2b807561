"""Finds a message's verified signers within one deadline. Any failure means unsigned.

Their keys are fetched through a cache that honours TTLs.
"""

import queue
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import NamedTuple

import dns.exception
import dns.name
import dns.nameserver
import dns.resolver

from awl.key import fold_address
from awl.message import Headers
from awl.reading.authentication import is_aligned
from awl.reading.domains import as_domain
from awl.reading.sender import parse_sender
from awl_milter.errors import ConfigError
from awl_milter.settings.declared import DkimOptions

_CACHED_ANSWERS = 2000
_LONGEST_RECORD = 1500  # room for 8,192 bits; a larger key only serves to waste time
_MOST_SIGNATURES = 3
_WORKERS = 4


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


class _Signature(NamedTuple):
    position: int
    domain: str
    key_name: str
    hash: str
    for_subdomain: bool
    """Its `i=` names another domain than its `d=`."""


class _Worker:
    def __init__(self) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            command = [sys.executable, "-I", "-c", _START, str(theirs.fileno()), *sys.path]
            self._process = subprocess.Popen(command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL)
            self._pipe = Connection(ours.detach())

    def ask(self, request: tuple[bytes, int, str, bytes], deadline: float) -> bool:
        self._receive(deadline)  # it is ready, so sending will not block
        self._pipe.send(request)
        return bool(self._receive(deadline))

    def _receive(self, deadline: float) -> object:
        if not self._pipe.poll(max(deadline - time.monotonic(), 0)):
            raise TimeoutError
        return self._pipe.recv()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self._pipe.close()


_START = "import sys; sys.path[:] = sys.argv[2:]; from awl_milter.dkim.worker import main; main()"


class Verifier:
    def __init__(self, options: DkimOptions) -> None:
        self._timeout = options.timeout
        self._keys = Keys(options)
        self._idle: queue.LifoQueue[_Worker | None] = queue.LifoQueue()
        for _ in range(_WORKERS - 1):
            self._idle.put(None)  # started when first needed
        self._idle.put(_Worker())

    def signers(self, headers: Headers, message: bytes) -> list[str]:
        """The best signer, if any: the sender's own domain is tried first."""
        deadline = time.monotonic() + self._timeout
        address = fold_address(parse_sender(headers.first("from")) or "")
        signatures = sorted(_signatures(headers), key=lambda s: (not is_aligned(s.domain, address), s.domain))
        for signature in signatures[:_MOST_SIGNATURES]:
            key = self._keys.fetch(signature.key_name, deadline - time.monotonic())
            key = key and key_for(key, signature.hash, signature.for_subdomain)
            if key and self._verifies((message, signature.position, signature.key_name, key), deadline):
                return [signature.domain]
        return []

    def close(self) -> None:
        while not self._idle.empty():
            if worker := self._idle.get():
                worker.kill()

    def _verifies(self, request: tuple[bytes, int, str, bytes], deadline: float) -> bool:
        try:
            worker = self._idle.get(timeout=max(deadline - time.monotonic(), 0))
        except queue.Empty:
            return False
        try:
            worker = worker or _Worker()
            return worker.ask(request, deadline)
        except (OSError, EOFError):
            if worker is not None:
                worker.kill()
            worker = None
            return False
        finally:
            self._idle.put(worker)


def _signatures(headers: Headers) -> Iterator[_Signature]:
    """Those that could vouch for the sender and the whole message (RFC 6376, RFC 8301)."""
    for position, value in enumerate(headers.all("dkim-signature")):
        tags = dict(tag.partition("=")[::2] for tag in "".join(value.split()).split(";"))
        domain, selector = as_domain(tags.get("d", "")), as_domain(tags.get("s", ""))
        covers = "from" in tags.get("h", "").lower().split(":") and "l" not in tags
        if domain and selector and covers and tags.get("a") != "rsa-sha1":
            for_subdomain = "i" in tags and as_domain(tags["i"].rpartition("@")[2]) != domain
            algorithm = tags.get("a", "").rpartition("-")[2]
            yield _Signature(position, domain, f"{selector}._domainkey.{domain}", algorithm, for_subdomain)
