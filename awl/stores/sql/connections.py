"""Borrows connections, turns the drivers' failures into StoreError, and runs again what lost a conflict."""

import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from awl.stores.errors import StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql.dialect import Dialect
from awl.stores.sql.server import Answer, Server

T = TypeVar("T")
_SQLITE_CAUSES = {
    "disk image is malformed": "file is cut short or damaged",
    "attempt to write a readonly database": "SQLite needs to write to the file and its folder, even to read it",
}


class ConflictError(StoreError):
    """The server undid the transaction in favour of another."""


class LostError(StoreError):
    """The connection broke, before or after the commit."""


class RefusedError(StoreError):
    """The server refused a statement, and ran none after it."""


class ReadOnlyError(StoreError):
    """The server took no write. A new connection may reach one that does."""


class Connections:
    def __init__(self, dialect: Dialect, create: bool) -> None:
        self._dialect = dialect
        self.engine = dialect.engine(create)

    @contextmanager
    def connect(self) -> Iterator[sa.Connection]:
        try:
            with self.engine.connect() as connection:
                yield connection
        except (sa.exc.SQLAlchemyError, self._dialect.error) as error:
            raise self._failure(error) from None

    @contextmanager
    def sending(self, server: Server) -> Iterator[Callable[[Sequence[str], Mapping[str, Any]], list[Answer]]]:
        """For one whole transaction. Each call is one round trip, with none of SQLAlchemy's work on the way."""
        try:
            borrowed = self.engine.raw_connection()
        except (sa.exc.SQLAlchemyError, server.error) as error:
            raise self._failure(error) from None
        driver: Any = borrowed.dbapi_connection
        sound = False
        try:
            yield partial(server.send, driver)
            sound = True
        except server.error as error:
            if server.is_lost(driver):
                self.engine.dispose()  # the others went the same way
                raise self._failure(error, LostError) from None
            if server.is_read_only(error):
                self.engine.dispose()
                raise self._failure(error, ReadOnlyError) from None
            if server.is_conflict(error):
                sound = _roll_back(server, driver)
            raise self._failure(error, RefusedError) from None
        finally:
            if sound:
                borrowed.close()
            else:
                borrowed.invalidate()  # that frees its locks, and the next may reach a better server

    def retry_on_conflict(self, work: Callable[[], T]) -> T:
        """Do the work, and again after each conflict, for as long as a lock would be waited for."""
        deadline, pause = time.monotonic() + self._dialect.options.timeout, 0.002
        while True:
            try:
                return work()
            except ConflictError:
                if time.monotonic() > deadline:
                    raise
            time.sleep(random.uniform(0, pause))
            pause = min(2 * pause, 0.05)

    def _failure(self, error: Exception, kind: type[StoreError] = StoreError) -> StoreError:
        cause = str(getattr(error, "orig", None) or error)
        for said, meant in _SQLITE_CAUSES.items():
            cause = cause.replace(said, meant)
        return (ConflictError if self._dialect.is_conflict(error) else kind)(self._dialect.location.explain(cause))


def _roll_back(server: Server, driver: Any) -> bool:
    try:
        driver.rollback()
    except server.error:
        return False
    return True


def dialect_for(location: Location, options: StoreOptions) -> Dialect:
    """Raises StoreSettingError for a bad option in the URL. It loads that database's driver, and no other."""
    if location.kind == "postgresql":
        from awl.stores.sql.postgresql import Postgresql

        return Postgresql(location, options)
    if location.kind == "mysql":
        from awl.stores.sql.mysql import Mysql

        return Mysql(location, options)
    from awl.stores.sql.sqlite import Sqlite

    return Sqlite(location, options)
