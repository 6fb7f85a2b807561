"""Readers of an option's text. Each raises ValueError, saying what it takes."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from awl.stores.errors import StoreSettingError

Reader = Callable[[str], Any]
_TRUTH = {
    **dict.fromkeys(("1", "true", "yes", "on", "y", "t"), True),
    **dict.fromkeys(("0", "false", "no", "off", "n", "f"), False),
}


def read_all(query: Iterable[tuple[str, str]], readers: Mapping[str, Reader], database: str) -> dict[str, Any]:
    """An empty value sets nothing. A message repeats no value, since that may be a secret."""
    values = {}
    for name, text in query:
        if name not in readers:
            shown = f"the option {name}" if re.fullmatch(r"[\w.-]{1,40}", name) else "one of the options"
            raise StoreSettingError(f"{shown} in the store's URL is not one that can be used with {database}")
        try:
            if text:
                values[name] = readers[name](text)
        except ValueError as error:
            raise refusal(name, str(error)) from None
    return values


def refusal(name: str, why: str) -> StoreSettingError:
    return StoreSettingError(f"the option {name} in the store's URL {why}")


def boolean(text: str) -> bool:
    if text.lower() not in _TRUTH:
        raise ValueError("must be true or false")
    return _TRUTH[text.lower()]


def whole(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text):
        raise ValueError("must be a whole number")
    return int(text)


def port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or not 0 < int(text) < 65536:
        raise ValueError("must be a port, from 1 to 65535")
    return int(text)


def seconds(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number <= 2_000_000:
        raise ValueError("must be a number of seconds")
    return number


def path(text: str) -> str:
    """The drivers pass over some files that they cannot read."""
    text = os.path.expanduser(text)
    if not os.access(text, os.R_OK):
        raise ValueError("names a file that is not there, or that this user cannot read")
    return text


def or_none(reader: Reader) -> Reader:
    return lambda text: None if text.lower() in ("none", "null") else reader(text)


def one_of(*choices: str) -> Reader:
    def read(text: str) -> str:
        if text not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return text

    return read


def always(value: bool) -> Reader:
    """For an option that may only ask for what is done anyway."""

    def read(text: str) -> bool:
        if boolean(text) != value:
            raise ValueError(f"cannot be turned {'off' if value else 'on'}")
        return value

    return read
