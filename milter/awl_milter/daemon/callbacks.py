"""Negotiates the milter protocol, and hands each of libmilter's callbacks to the connection's Session.

Whatever a session raises, the mail passes. pymilter's C module is used directly: its classes would double the cost
of a header.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import milter
from awl_milter.daemon.libmilter import Acknowledger, use_this_stack
from awl_milter.daemon.session import CONTINUE, Service, Session
from awl_milter.settings.sockets import Endpoint

_ACTIONS = milter.ADDHDRS | milter.CHGHDRS | milter.QUARANTINE
_ALWAYS = milter.P_NOUNKNOWN | milter.P_NOHELO | milter.P_NR_RCPT | milter.P_NR_HDR | milter.P_NOEOH
# Over TCP these steps are answered. Otherwise the server's next write waits 40 ms for a delayed ACK.
# MAIL always is: Postfix would hold it back until DATA, and a stop would not know of the message.
_ON_UNIX = milter.P_NR_CONN | milter.P_NODATA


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
            use_this_stack()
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
