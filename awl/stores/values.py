"""The options of a store's URL or DSN, read from their text. No message repeats a value, which may be a secret.

An option that cannot be obeyed is ignored with a warning, unless going on would drop protection or lead to
another list: then it is refused. A reader raises ValueError, saying what it takes.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from awl.stores.errors import StoreSettingError

Reader = Callable[[str], Any]
Pairs = Iterable[tuple[str, str]]
_TRUTH = {
    **dict.fromkeys(("1", "true", "yes", "on", "y", "t"), True),
    **dict.fromkeys(("0", "false", "no", "off", "n", "f"), False),
}
_STRICTNESS = {**_TRUTH, "optional": 0.5, "require": 1, "required": 1, "verify-ca": 2, "verify-full": 3}
_STRICTNESS |= {cert + word: _STRICTNESS[word] for cert in ("cert_", "ssl.cert_") for word in ("optional", "required")}
_PROTECTS = re.compile(
    r"(mysql_|mariadb_)?(ssl|sslmode|ssl_verify_\w+|ssl_check_hostname|ssl_cert_reqs|ssl_min_\w+|ssl_validate_\w+)"
    r"|requiressl|sslcertmode|channel_binding|gssencmode"
)


def about(name: str, what: str) -> str:
    shown = f"the option {name}" if re.fullmatch(r"[\w.-]{1,40}", name) else "an option"
    return f"{shown} in the store's URL {what}"


def refusal(name: str, why: str) -> StoreSettingError:
    return StoreSettingError(about(name, why))


def last_of_each(pairs: Pairs, warnings: list[str]) -> dict[str, str]:
    fields: dict[str, str] = {}
    for name, text in pairs:
        earlier = fields.get(name, "")
        if earlier and text and earlier != text:
            if _PROTECTS.fullmatch(name) and _STRICTNESS.get(text.lower(), 0) < _STRICTNESS.get(earlier.lower(), 0):
                raise refusal(name, "is given twice, and the last would undo the protection of the first")
            warnings.append(about(name, "is given twice; the last is used"))
        fields[name] = text or earlier
    return fields


def read_all(query: Pairs, readers: Mapping[str, Reader], warnings: list[str]) -> dict[str, Any]:
    """An unknown option is refused, since it may be a misspelling of one that protects."""
    values = {}
    for name, text in query:
        if not text:  # an unknown word may be the rest of a password with & in it
            warnings.append(about(name if name in readers else "", "has no value, and is ignored"))
        elif name not in readers:
            raise refusal(name, "is not known for this kind of store")
        else:
            try:
                values[name] = readers[name](text)
            except ValueError as error:
                if _PROTECTS.fullmatch(name) or name.rpartition("_")[2] == "port":
                    raise refusal(name, str(error)) from None
                warnings.append(about(name, f"{error}, and is ignored"))
    return values


def unreadable(given: Mapping[str, Any], names: Iterable[str], warnings: list[str]) -> list[str]:
    """Which of these options name a file that cannot be read. The drivers pass over some of those in silence."""
    missing = [name for name in names if given.get(name) and not os.access(given[name], os.R_OK)]
    warnings += (about(name, "names a file that is not there, or that this user cannot read") for name in missing)
    return missing


def is_off(text: str) -> bool:
    return text.lower() in ("", "none", "null") or _TRUTH.get(text.lower()) is False


def boolean(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise ValueError("must be true or false")
    return _TRUTH[text.lower()]


def whole(text: str) -> int:
    if not re.fullmatch(r"\s*[-+]?[0-9]{1,10}\s*", text):
        raise ValueError("must be a whole number")
    return int(text)


def port(text: str) -> int:
    if not 0 < whole(text) < 65536:
        raise ValueError("must be a port, from 1 to 65535")
    return int(text)


def seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 2_000_000:
            return float(text)
    raise ValueError("must be a number of seconds")


def or_none(reader: Reader) -> Reader:
    return lambda text: None if text.lower() in ("none", "null") else reader(text)


path = or_none(os.path.expanduser)


def one_of(*choices: str) -> Reader:
    def read(text: str) -> str:
        for choice in choices:
            if text.lower() == choice.lower():
                return choice
        raise ValueError(f"must be one of {', '.join(choices)}")

    return read


def always(value: bool) -> Reader:
    """For an option that may only ask for what is done anyway."""

    def read(text: str) -> bool:
        if boolean(text) != value:
            raise ValueError(f"cannot be turned {'off' if value else 'on'}")
        return value

    return read
