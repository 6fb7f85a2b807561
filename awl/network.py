"""IP addresses as mail servers write them, and which of them are public."""

import re
import socket
from bisect import bisect
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

IPAddress = IPv4Address | IPv6Address
IPNetwork = IPv4Network | IPv6Network

_IPV4 = re.compile(r"(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})(?::\d{1,5})?", re.ASCII)
_LONGEST_LITERAL = 80


def _edges(*networks: IPNetwork) -> list[int]:
    """Where each starts and ends. An odd number of edges lie below an address inside one."""
    return sorted(edge for net in networks for edge in (int(net[0]), int(net[-1]) + 1))


# ipaddress's is_global is the wrong test: here the documentation ranges are public.
_PRIVATE_V4 = _edges(
    *map(IPv4Network, ("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8")),
    *map(IPv4Network, ("169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16", "224.0.0.0/3")),
)
_PRIVATE_V6 = _edges(*map(IPv6Network, ("::/127", "fe80::/10", "fc00::/7", "ff00::/8")))


def parse_ip(text: str) -> IPAddress | None:
    """The address that `text` spells in full, or None.

    An `IPv6:` tag, a zone, an IPv4 port and zero-padded octets are allowed.
    An IPv4-mapped address comes back as IPv4.
    """
    if match := _IPV4.fullmatch(text):
        a, b, c, d = map(int, match.groups())
        return IPv4Address(a << 24 | b << 16 | c << 8 | d) if a | b | c | d < 256 else None
    if text.count(":") < 2 or len(text) > _LONGEST_LITERAL:
        return None
    if text[:5].lower() == "ipv6:":
        text = text[5:]
    try:
        address = IPv6Address(text.partition("%")[0])
    except ValueError:
        return None
    return address.ipv4_mapped or address


def ip_text(address: IPAddress | None) -> str:
    """`str` gives the same, but takes nine times as long for IPv6, and a message needs it three times."""
    if address is None:
        return ""
    return socket.inet_ntop(socket.AF_INET if address.version == 4 else socket.AF_INET6, address.packed)


def is_public(address: IPAddress) -> bool:
    """Whether the address can stand for a sender's place on the Internet."""
    return not bisect(_PRIVATE_V4 if isinstance(address, IPv4Address) else _PRIVATE_V6, int(address)) % 2
