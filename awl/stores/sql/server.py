"""What PostgreSQL and MySQL share: a pool that needs no ping, and several statements in one round trip.

Nothing outlives a transaction on the server, so a pooler may give each to another session.
"""

import select
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from awl.stores.errors import StoreError
from awl.stores.sql.dialect import Dialect, Locking

KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, SILENCE_MS = 10, 5, 30_000
"""A server that vanishes without a word must not keep a thread, or a place in the pool, for hours."""


class Answer(NamedTuple):
    """To one statement."""

    rows: Sequence[Sequence[Any]]
    changed: int


class Frame(NamedTuple):
    """The statements around a write transaction."""

    begin: Sequence[str]
    lock_reads: str = ""
    """Ends a SELECT of what will be written, if `begin` has not locked that."""
    locked: str = ""
    """If `begin` can fail to lock and yet go on: a condition that holds if it did lock. It ends by selecting this."""
    release: Sequence[str] = ()
    """They follow COMMIT or ROLLBACK."""


class Server(Dialect):
    read_hint = ""
    """Follows the word SELECT, in a read that locks."""
    offered: str
    """In an upsert from a derived table called `offered`, the name of the row that was to be inserted."""
    inserted: str
    """In an upsert from VALUES, what was to be inserted in the column `{}`."""

    def limited(self, write: str) -> str:
        """The statement, made to wait for a lock no longer than the timeout, if the frame does not see to that."""
        return write

    @abstractmethod
    def frame(self, names: Sequence[bytes]) -> Frame: ...

    @abstractmethod
    def on_duplicate(self, key: Sequence[str]) -> str:
        """The words between an INSERT and its assignments. The key's columns are quoted."""

    @abstractmethod
    def is_lost(self, driver: Any) -> bool:
        """Whether the driver's connection has been found broken."""

    @abstractmethod
    def is_read_only(self, error: BaseException) -> bool:
        """Whether the error says that the server, or this session, takes no writes."""

    @abstractmethod
    def _cursor(self, driver: Any) -> Any:
        """One that binds values in the client, and takes several statements."""

    @abstractmethod
    def _descriptor(self, driver: Any) -> int: ...

    def send(self, driver: Any, statements: Sequence[str], values: Mapping[str, Any] | None = None) -> list[Answer]:
        """In one round trip. The server stops at the first that fails."""
        with self._cursor(driver) as cursor:
            cursor.execute(";\n".join(statements), values)
            answers = []
            for statement in statements:
                answers.append(Answer(cursor.fetchall() if statement.startswith("SELECT") else (), cursor.rowcount))
                cursor.nextset()
            return answers

    def check_locked(self, frame: Frame, answers: Sequence[Answer]) -> None:
        if frame.locked and not answers[len(frame.begin) - 1].rows[0][0]:
            raise StoreError(f"{self.location}: timed out waiting for a lock")

    @contextmanager
    def exclusive(self, connection: sa.Connection, names: Sequence[bytes]) -> Iterator[Locking | None]:
        frame, driver = self.frame(names), connection.connection.dbapi_connection
        try:
            if not connection.in_transaction():
                connection.begin()  # sends nothing, but without it neither would `commit`
            self.check_locked(frame, self.send(driver, frame.begin))
            yield partial(_locking, self.read_hint, frame.lock_reads) if frame.lock_reads else None
            connection.commit()
            if frame.release:
                self.send(driver, frame.release)
        except BaseException as error:
            if frame.release or not self.is_conflict(error):
                connection.invalidate()  # that frees its locks, and the next may reach a better server
            raise

    def _pooled(self, url: str, connect: Callable[[], Any], **more: Any) -> sa.Engine:
        engine = sa.create_engine(
            url,
            creator=connect,
            pool_size=self.options.pool_size,
            pool_timeout=self.options.timeout,
            pool_use_lifo=True,
            pool_reset_on_return=None,
            hide_parameters=True,
            **more,
        )
        sa.event.listen(engine, "checkout", self._refuse_if_closed)
        return engine

    def _refuse_if_closed(self, driver: Any, *_: object) -> None:
        """A server says nothing to an idle client but goodbye. The pool then makes another connection."""
        if not self.is_lost(driver):
            waiting = select.poll()
            waiting.register(self._descriptor(driver), select.POLLIN)
            if not waiting.poll(0):
                return
        raise sa.exc.DisconnectionError("the server has closed the connection")


def _locking(hint: str, ending: str, query: Any) -> Any:
    return query.prefix_with(hint).suffix_with(ending)
