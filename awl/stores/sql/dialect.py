"""What the store asks of each database."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import sqlalchemy as sa

from awl.stores.location import Location, StoreOptions

Column = sa.ColumnElement[Any]
Updates = Callable[[Any], list[tuple[str, Any]]]
"""Given the row that was offered, the columns to set where it is already there, in order."""
Locking = Callable[[Any], Any]
"""Makes a SELECT lock what it reads, until the transaction ends."""


class Dialect(ABC):
    error: type[Exception]
    """What the driver raises."""
    rolls_back = True
    """Whether a failed transaction leaves nothing in the tables."""

    def __init__(self, location: Location, options: StoreOptions) -> None:
        self.location = location
        self.options = options

    @abstractmethod
    def engine(self, create: bool) -> sa.Engine:
        """Its connections are in autocommit, outside `exclusive`."""

    @abstractmethod
    def exclusive(self, connection: sa.Connection, names: Sequence[bytes]) -> AbstractContextManager[Locking | None]:
        """Run a write transaction, and commit it, while no other writes to what these names stand for.

        It gives a `Locking` if the caller must lock by reading.
        """

    @abstractmethod
    def from_epoch(self, seconds: Column) -> Column: ...

    @abstractmethod
    def to_epoch(self, timestamp: Column) -> Column: ...

    @abstractmethod
    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert: ...

    @abstractmethod
    def compact(self, connection: sa.Connection, table: str) -> None:
        """`table` is quoted. Raises StoreError if the database passed it over."""

    def exists(self, connection: sa.Connection, table: sa.Table) -> bool:
        return sa.inspect(connection).has_table(table.name, table.schema)

    def can_read(self, connection: sa.Connection, table: sa.Table) -> bool:
        """Whether it is there, and this login may read it. Asking does not spoil a transaction."""
        return self.exists(connection, table)

    def create(self, connection: sa.Connection, table: sa.Table, then: Sequence[str] = ()) -> None:
        """Create the table and run the statements, unless another process has just done so."""
        with self.exclusive(connection, [b"create"]):
            if not self.exists(connection, table):
                table.create(connection)
                for statement in then:
                    connection.exec_driver_sql(statement)

    def adapt_to(self, connection: sa.Connection, table: sa.Table) -> None:
        """Told of each table that is found, before it is used."""

    def is_conflict(self, error: BaseException) -> bool:
        """Whether the server undid the transaction in favour of another, so that it may be run again."""
        return False

    def hides(self, connection: sa.Connection, table: sa.Table) -> bool | None:
        """Whether a table that cannot be read is there. None if the server does not tell this login."""
        return False

    def holds_unicode(self, connection: sa.Connection) -> bool:
        """Whether text columns keep all of Unicode, and tell its characters apart."""
        return True

    def widen_ip(self, table: str) -> str | None:
        """The statement that widens the `ip` column; None if widths are not enforced."""
        return None


def on_conflict(insert: Any, table: sa.Table, updates: Updates) -> sa.Insert:
    statement: sa.Insert = insert.on_conflict_do_update(
        index_elements=table.info["key"], set_=dict(updates(insert.excluded))
    )
    return statement


def quoted(connection: sa.Connection, table: sa.Table) -> str:
    return connection.dialect.identifier_preparer.format_table(table)
