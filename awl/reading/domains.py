"""Domain names, and who owns one by the Public Suffix List."""

import re
from functools import cache
from typing import Any

from awl.key import spellings

_DOMAIN = re.compile(r"(?=.{1,253}\Z)[a-z0-9_-]+(?:\.[a-z0-9_-]+)*", re.ASCII)

_LONGEST = 253


def domain_of(address: str) -> str:
    return address.rpartition("@")[2]


def registered_domain(host: str) -> str:
    """The part of a lower-case name that its owner registered, in ASCII. Empty if there is none."""
    if len(host) > _LONGEST:
        return ""
    if not host.isascii():
        host = domain_of(spellings(f"@{host}")[-1])
    return (_suffix_list().privatesuffix(host) if "." in host and host.isascii() else None) or ""


def same_owner(one: str, other: str) -> bool:
    """DMARC's relaxed alignment (RFC 7489, section 3.1)."""
    return "." in one and (one == other or registered_domain(one) == registered_domain(other) != "")


def is_top_level(name: str) -> bool:
    return "." not in name and bool(_suffix_list().publicsuffix(name, accept_unknown=False))


@cache
def _suffix_list() -> Any:
    from publicsuffixlist import PublicSuffixList  # it ships its list, which is slow to load

    return PublicSuffixList()


def as_domain(text: str) -> str:
    """The text as a lower-case domain name, or empty if it is not one."""
    name = text.strip().lower().removesuffix(".")
    return name if _DOMAIN.fullmatch(name) else ""
