"""Parsers for the values of settings. Each raises ValueError with what it expected."""

import grp
import ipaddress
import re
from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

from awl.history import SITE
from awl.key import fold_address
from awl.network import IPNetwork, parse_ip
from awl.policy import AUTO
from awl.reading.domains import as_domain
from awl.stores.values import boolean
from awl_milter.settings.sockets import Endpoint

T = TypeVar("T")


def nearest(word: str, known: Iterable[str]) -> str:
    import difflib  # only a mistake needs it

    return difflib.get_close_matches(word, list(known), n=1, cutoff=0)[0]


def number(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if re.fullmatch(r"[-+]?\d*,\d+", text):
            raise ValueError(f"write a decimal point, not a comma: {text.replace(',', '.')}")
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text, re.ASCII) or not low <= float(text) <= high:
            raise ValueError(f"expected a number from {low:g} to {high:g}")
        return float(text)

    return parse


def threshold(text: str) -> float:
    try:
        return AUTO if text.lower() == "auto" else number(-1000, 1000)(text)
    except ValueError as error:
        raise ValueError(f"{error}, or auto") from None


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\+?\d{1,12}(\.0*)?", text, re.ASCII) or not low <= float(text) <= high:
            raise ValueError(f"expected a whole number from {low} to {high}")
        return int(float(text))

    return parse


def choice(*words: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in words:
            raise ValueError(f"expected {' or '.join(words)}; did you mean {nearest(text.lower(), words)}?")
        return text.lower()

    return parse


def yes_or_no(text: str) -> bool:
    try:
        return boolean(text)
    except ValueError:
        raise ValueError("expected yes or no") from None


def yes_no_or_rescued(text: str) -> bool | Literal["rescued"]:
    try:
        return "rescued" if text.lower() == "rescued" else boolean(text)
    except ValueError:
        raise ValueError("expected yes, no or rescued") from None


def optional(parse: Callable[[str], T]) -> Callable[[str], T | None]:
    return lambda text: parse(text) if text else None


def listed(parse: Callable[[str], T], at_least: int = 0) -> Callable[[str], tuple[T, ...]]:
    def parse_all(text: str) -> tuple[T, ...]:
        items = [item for word in re.split(r"[\s,]+", text) if (item := word.strip("\"'"))]
        if len(items) < at_least:
            raise ValueError("expected at least one name")
        return tuple(dict.fromkeys(map(parse, items)))

    return parse_all


def line(text: str) -> str:
    if "\n" in text:
        raise ValueError("the value runs on into the next line, which is indented")
    return text


def list_name(text: str) -> str:
    if any("\udc80" <= char <= "\udcff" for char in text):
        raise ValueError("this is not UTF-8; save the file in that encoding")
    if len(text) > 100 or re.search(r"[\0-\x1f]", text):
        raise ValueError("expected one line of at most 100 characters")
    return text or SITE


def delimiters(text: str) -> str:
    if not re.fullmatch(r"[!#-'*+\-./=?^_`{|}~]*", text):
        raise ValueError("expected punctuation such as + or +-, with nothing between the characters")
    return text


def header_name(text: str) -> str:
    if not re.fullmatch(r"[\w.+-]+:?", text, re.ASCII):
        raise ValueError(f"{text!r} is not a header's name")
    return text.removesuffix(":")


def score_header(text: str) -> str:
    if header_name(text).lower() in ("x-awl-score", "x-awl-status", "x-awl-original", "x-awl-seal"):
        raise ValueError(f"{text} is the milter's own result, not a scanner's score")
    return header_name(text)


def scales(text: str) -> dict[str, float]:
    pairs = [item.partition(":") for item in listed(str)(re.sub(r":\s+", ":", text))]
    if not all(factor for _, _, factor in pairs):
        raise ValueError("expected HEADER:FACTOR, such as X-VR-SPAMSCORE:0.05")
    return {header_name(header).lower(): number(-1000, 1000)(factor) for header, _, factor in pairs}


def score_pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    if not pattern.groups:
        raise ValueError("the pattern needs a group, in brackets, around the score")
    return pattern


def network(text: str) -> IPNetwork:
    try:
        return ipaddress.ip_network(text.replace("[", "").replace("]", ""), strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an address or a network such as 192.0.2.0/24") from None


def domain(text: str) -> str:
    if not as_domain(text):
        raise ValueError(f"{text!r} is not a host name")
    return as_domain(text)


def recipients(text: str) -> str:
    """An address, or @DOMAIN."""
    local, at, host = text.rpartition("@")
    if not at or host.startswith(".") or re.search(r"[*<>@\s]", local + host) or not as_domain(host):
        raise ValueError(f"{text!r} is not an address, or a domain such as @example.com")
    return fold_address(text) if local else fold_address(f"x{text}")[1:]


def nameserver(text: str) -> Endpoint:
    bare = text.strip("[]")
    has_port = text.count(":") == 1 or parse_ip(bare) is None
    server = Endpoint.parse_tcp(text, "") if has_port and ":" in text else Endpoint(host=bare, port=53)
    if parse_ip(server.host) is None:
        raise ValueError(f"{text!r} is not an IP address with an optional :PORT")
    return server


def file_mode(text: str) -> int:
    if not re.fullmatch(r"(0o?)?[0-7]{3}", text):
        raise ValueError("expected an octal mode such as 0660")
    return int(text[-3:], 8)


def group_id(text: str) -> int:
    try:
        return int(text) if text.isdecimal() else grp.getgrnam(text).gr_gid
    except KeyError:
        raise ValueError("there is no such group") from None
