"""The milter protocol, as `serve` and `guard` both speak it. Whatever goes wrong, the mail passes.

One Session serves one connection from the mail server, which may move between threads and carry
many messages. pymilter's C module is used directly: its classes would double the cost of a header.
"""

from __future__ import annotations

import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import milter
from awl_milter.daemon.libmilter import Acknowledger
from awl_milter.daemon.logs import Log
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.text.strings import log_word

CONTINUE: int = milter.CONTINUE
REJECT: int = milter.REJECT
NOREPLY: int = milter.NOREPLY

_MOST_DELETION_WORK = 500_000_000  # deletions times headers: half a minute or more for Postfix
_ACTIONS = milter.ADDHDRS | milter.CHGHDRS | milter.QUARANTINE
_ALWAYS = milter.P_NOUNKNOWN | milter.P_NOHELO | milter.P_NR_RCPT | milter.P_NR_HDR | milter.P_NOEOH
# Over TCP these steps are answered. Otherwise the server's next write waits 40 ms for a delayed ACK.
# MAIL always is: Postfix would hold it back until DATA, and a stop would not know of the message.
_ON_UNIX = milter.P_NR_CONN | milter.P_NODATA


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

        Postfix reads the headers from the top for each deletion, which on a flood takes it hours.
        """
        if deletions * self.header_count <= _MOST_DELETION_WORK:
            return False
        self.context.quarantine("too many forged headers to delete")
        self.service.log.warning(f"{self.queue_id}: held, since {deletions} forged headers are too many to delete")
        return True

    def header_value(self, value: str) -> str:
        return f" {value}" if self.protocol & milter.P_HDR_LEADSPC else value

    def reply(self, silent: int) -> int:
        return NOREPLY if self.protocol & silent else CONTINUE


def register(service: Service, endpoint: Endpoint) -> None:
    """Make the service this process's milter."""

    acks = None if endpoint.path else Acknowledger(endpoint.port)

    def negotiate(context: Any, options: list[int]) -> int:
        session = service.session(context)
        context.setpriv(session)
        session.protocol = options[1] & (_ALWAYS | session.wishes() | (_ON_UNIX if endpoint.path else 0))
        session.header_reply = session.reply(milter.P_NR_HDR)
        options[:] = options[0] & _ACTIONS, session.protocol, 0, 0
        if acks:
            acks.connected()
        return CONTINUE

    def step(action: Callable[..., int | None], silent: int = 0) -> Callable[..., int]:
        def callback(context: Any, *arguments: Any) -> int:
            session: Session = context.getpriv()
            try:
                return action(session, *arguments) or session.reply(silent)
            except Exception as error:
                service.internal_error(session.queue_id, error)
                return session.reply(silent)
            finally:
                if acks and not session.is_postfix and not session.protocol & silent:
                    acks.replied()

        return callback

    def connect(session: Session, name: str, _family: int, address: object) -> None:
        session.is_postfix = session.macro("v").startswith("Postfix")
        session.connect(address[0] if isinstance(address, tuple) else None, name)

    def mail(session: Session, address: bytes, *_: bytes) -> None:
        service.in_hand.begin(session)
        session.header_count = 0
        session.begin()
        session.envelope_sender(address)

    def header(context: Any, name: str, value: bytes) -> int:
        session: Session = context.getpriv()
        session.header_count += 1
        try:
            session.header(name, value)
        except Exception as error:
            service.internal_error(session.queue_id, error)
        return session.header_reply

    def end(session: Session) -> None:
        service.in_hand.end(session)
        session.release()

    def end_of_message(session: Session) -> int:
        try:
            return session.finish()
        finally:
            end(session)

    def close(context: Any) -> int:
        if session := context.getpriv():
            end(session)
            context.setpriv(None)
        return CONTINUE

    milter.set_exception_policy(CONTINUE)
    milter.set_flags(_ACTIONS)
    milter.set_connect_callback(step(connect, milter.P_NR_CONN))
    milter.set_envfrom_callback(step(mail))
    milter.set_envrcpt_callback(step(lambda session, to, *_: session.recipient(to), milter.P_NR_RCPT))
    milter.set_header_callback(header)
    milter.set_body_callback(step(lambda session, chunk: session.body(chunk)))
    milter.set_eom_callback(step(end_of_message))
    milter.set_abort_callback(step(end))
    milter.set_close_callback(close)
    milter.register(service.name, negotiate=negotiate, data=step(lambda session: None))
