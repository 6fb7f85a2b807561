"""What is wrong with the milter and the servers around it. It changes nothing, and imports `site` and `daemon`.

What is certainly wrong is a FAIL, and what cannot be known from here is a note. Advice must be safe to
follow to the letter: above all, it must never put guard or header_checks after the scanner.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple


class Finding(NamedTuple):
    """`service` is the Postfix service that it is about, if any."""

    level: str
    text: str
    service: str = ""

    @property
    def failed(self) -> bool:
        return self.level == "FAIL"


ok = partial(Finding, "ok")
note = partial(Finding, "note")
fail = partial(Finding, "FAIL")


def by_service(findings: Iterable[Finding]) -> Iterator[Finding]:
    """Each finding once, naming all the services that it holds for."""
    services: dict[tuple[str, str], dict[str, None]] = {}
    for level, text, service in findings:
        services.setdefault((level, text), {})[service] = None
    for (level, text), names in services.items():
        yield Finding(level, ": ".join(filter(None, ("postfix", ", ".join(names), text))))
