"""The key `address|ip=base`, byte for byte as SpamAssassin makes it.

Text that came from mail is UTF-8 with surrogate escapes throughout, so any bytes survive.
"""

import string
import unicodedata
from ipaddress import IPv4Address

from awl.network import IPAddress

NO_NETWORK = "none"
LOCAL = "local"
"""The base of the site's own mail. No outside message can have it."""
TXREP_MESSAGE = "@sa_generated"
"""Ends TxRep's name for a message, by which its data is known. So it is never a sender's address."""

_LONGEST_DOMAIN = 253
_UNSAFE = "\0;'\"!|"
_FOLD = str.maketrans(string.ascii_uppercase + _UNSAFE, string.ascii_lowercase + "_" * len(_UNSAFE))


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def to_text(raw: bytes) -> str:
    return raw.decode("utf-8", "surrogateescape")


def fold_address(address: str) -> str:
    """The address as keys hold it."""
    return address.translate(_FOLD)


def mailbox(address: str, delimiters: str) -> str:
    """The address without its tag."""
    local, at, domain = address.rpartition("@")
    tags = [position for delimiter in delimiters if (position := local.find(delimiter)) > 0]
    return local[: min(tags)] + at + domain if tags else address


def spellings(address: str) -> list[str]:
    """A folded address, and the same with its domain in Unicode and in `xn--` form. Mail has either."""
    local, _, domain = address.rpartition("@")
    if len(domain) > _LONGEST_DOMAIN:  # Punycode takes quadratic time
        return [address]
    try:
        labels = [
            label[4:].encode("ascii").decode("punycode") if label.startswith("xn--") else label
            for label in unicodedata.normalize("NFC", domain.lower()).split(".")
        ]
        "".join(labels).encode()  # bytes that are not UTF-8 have no other spelling
    except UnicodeError:
        return [address]
    encoded = [label if label.isascii() else "xn--" + label.encode("punycode").decode() for label in labels]
    return list(dict.fromkeys([address, *(fold_address(f"{local}@{'.'.join(form)}") for form in (labels, encoded))]))


def network_base(address: IPAddress | None, ipv4_mask_len: int = 16, ipv6_mask_len: int = 48) -> str:
    """The network that an address belongs to, as keys hold it."""
    if address is None:
        return NO_NETWORK
    if isinstance(address, IPv4Address):
        return _ipv4_base(address, ipv4_mask_len)
    spare = 128 - ipv6_mask_len
    digits = f"{int(address) >> spare << spare:032X}"
    groups = [digits[start : start + 4] for start in range(0, len(digits.rstrip("0")) or 1, 4)]
    return ":".join(groups) + ("::" if len(groups) < 8 else "")


def _ipv4_base(address: IPv4Address, length: int) -> str:
    spare = 32 - length
    octets = (int(address) >> spare << spare).to_bytes(4, "big")
    return ".".join(map(str, octets[: length // 8] if length in (16, 32) else octets.rstrip(b"\0") or b"\0"))


def join_key(address: str, base: str) -> str:
    return f"{address}|ip={base}" if base else address


def split_key(key: str) -> tuple[str, str]:
    """A key's address and base. A foreign key that has no base gives an empty one."""
    address, _, base = key.rpartition("|ip=")
    return (address, base) if address and base else (key, "")
