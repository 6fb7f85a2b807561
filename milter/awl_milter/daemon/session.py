"""What `serve` and `guard` have in common: a Service for the process, and a Session for each connection.

A connection from the mail server may move between threads, and may carry many messages.
"""

from __future__ import annotations

import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import milter
from awl.verdict import WATCH
from awl_milter.daemon.logs import Log
from awl_milter.settings.declared import Config
from awl_milter.text import log_word

CONTINUE: int = milter.CONTINUE
REJECT: int = milter.REJECT
NOREPLY: int = milter.NOREPLY

_MOST_DELETION_WORK = 500_000_000  # deletions times headers: half a minute or more for Postfix


class Service(ABC):
    """What one kind of milter keeps between connections."""

    name: str

    def __init__(self, config: Config, log: Log) -> None:
        self.config = config
        self.log = log
        self.in_hand = InHand()

    @abstractmethod
    def session(self, context: Any) -> Session: ...

    def reload(self, config: Config) -> None:
        """Raises, and changes nothing, if the settings cannot be used."""
        self.config = config

    def close(self) -> None:
        """Release what the service holds."""

    def internal_error(self, queue_id: str, error: Exception) -> None:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        self.log.rarely(
            "internal error",
            f"{queue_id}: unexpected {type(error).__name__} at {frame.filename}:{frame.lineno}; "
            f"the mail passes: {error}",
        )


class InHand:
    """The messages between MAIL and their end."""

    def __init__(self) -> None:
        self._messages: dict[Session, object] = {}

    def begin(self, session: Session) -> None:
        self._messages[session] = object()

    def end(self, session: Session) -> None:
        self._messages.pop(session, None)

    def drain(self, seconds: float) -> int:
        """Wait for those in hand, then briefly for a lull. Returns how many of the former did not finish."""
        waiting = set(self._messages.copy().values())
        deadline = time.monotonic() + seconds
        while waiting and time.monotonic() < deadline:
            time.sleep(0.01)
            waiting &= set(self._messages.copy().values())
        deadline = min(deadline, time.monotonic() + 1)
        while self._messages and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.1)  # libmilter sends the last reply after our callback has returned
        return len(waiting)


class Session(ABC):
    def __init__(self, service: Service, context: Any) -> None:
        self.service = service
        self.context = context
        self.protocol = 0
        self.header_reply = CONTINUE
        self.is_postfix = False
        self.header_count = 0

    def wishes(self) -> int:
        """The protocol options that this session wants, beyond the common ones."""
        return int(milter.P_NOBODY)

    def connect(self, address: str | None, name: str) -> None:
        """The client's IP address, if it has one, and its verified name, else the address in brackets."""

    @abstractmethod
    def begin(self) -> None:
        """A message starts. Nothing of the last one may remain."""

    def envelope_sender(self, address: bytes) -> None:
        """The MAIL of the message that has begun, with its angle brackets."""

    def recipient(self, address: bytes) -> None:
        """One RCPT, with its angle brackets."""

    @abstractmethod
    def header(self, name: str, value: bytes) -> None: ...

    def body(self, chunk: bytes) -> None:
        """Only if the session wished for it."""

    @abstractmethod
    def finish(self) -> int:
        """Edit the message, and return the milter's answer."""

    def release(self) -> None:
        """The message has ended, in whatever way."""

    def macro(self, name: str) -> str:
        try:
            return self.context.getsymval(name) or ""
        except UnicodeDecodeError:
            return "?"

    @property
    def queue_id(self) -> str:
        return log_word(self.macro("i")) or "NOQUEUE"

    def delete_headers(self, name: str, positions: Iterable[int]) -> None:
        """From the last to the first: Postfix renumbers the copies after each, and Sendmail does not."""
        for position in sorted(positions, reverse=True):
            self.context.chgheader(name, position, None)

    def holds_as_flood(self, deletions: int) -> bool:
        """Put the message on hold if deleting its forged headers would tie the mail server up.

        Postfix reads the headers from the top for each deletion, which on a flood takes it hours. Under the
        watch nothing is held, so it passes as it came.
        """
        if deletions * self.header_count <= _MOST_DELETION_WORK:
            return False
        if self.service.config.actions.mode == WATCH:
            self.service.log.warning(f"{self.queue_id}: passes with {deletions} forged headers, too many to delete")
            return True
        self.context.quarantine("too many forged headers to delete")
        self.service.log.warning(f"{self.queue_id}: held, since {deletions} forged headers are too many to delete")
        return True

    def header_value(self, value: str) -> str:
        return f" {value}" if self.protocol & milter.P_HDR_LEADSPC else value

    def reply(self, silent: int) -> int:
        return NOREPLY if self.protocol & silent else CONTINUE
