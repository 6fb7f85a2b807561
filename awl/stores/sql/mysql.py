"""MySQL and MariaDB.

A writer locks the rows that it reads, and under REPEATABLE READ the gaps where rows are missing. Two that insert
into one gap deadlock, as do two that write one row on different Galera nodes: one is undone at once, and runs
again. MyISAM and Aria have neither row locks nor transactions, so there, and only there, a writer takes named locks.
"""

import hashlib
import math
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pymysql
import sqlalchemy as sa
from pymysql.constants import CLIENT, CR, ER
from sqlalchemy.dialects.mysql import insert

from awl.stores.errors import StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql.dialect import Column, Updates, quoted
from awl.stores.sql.mysql_options import USUAL_SOCKETS, default_socket, read_options
from awl.stores.sql.server import KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, SILENCE_MS, Frame, Server

_READ_ONLY = (1290, 1792, 1836)  # by an option, in this transaction, as a mode
_TCP_OPTIONS = {"TCP_KEEPIDLE": KEEPALIVE_IDLE, "TCP_KEEPINTVL": KEEPALIVE_INTERVAL, "TCP_USER_TIMEOUT": SILENCE_MS}


class _Connection(pymysql.connections.Connection):  # type: ignore[misc]
    def _request_authentication(self) -> None:
        """Asked for TLS by a server without it, an older PyMySQL goes on in clear."""
        if self.ssl and getattr(self, "_ssl_required", True) and not self.server_capabilities & CLIENT.SSL:
            raise pymysql.OperationalError(CR.CR_SSL_CONNECTION_ERROR, "TLS is required, but the server offers none")
        for name, value in _TCP_OPTIONS.items():
            with suppress(AttributeError, OSError):  # not Linux, or not TCP
                self._sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        try:
            super()._request_authentication()
        except RuntimeError as error:  # MySQL 8's login needs the cryptography package
            raise pymysql.OperationalError(CR.CR_UNKNOWN_ERROR, str(error)) from None


class Mysql(Server):
    error = pymysql.Error
    offered = "offered"
    inserted = "VALUES({})"

    def __init__(self, location: Location, options: StoreOptions) -> None:
        super().__init__(location, options)
        given = read_options(location)
        self._arguments: dict[str, Any] = {
            "charset": "utf8mb4",
            "connect_timeout": options.timeout,
            "read_timeout": max(30, 20 * options.timeout),
            "write_timeout": max(30, 20 * options.timeout),
            **given,
            "autocommit": True,
            "client_flag": given.get("client_flag", 0) | CLIENT.FOUND_ROWS | CLIENT.MULTI_STATEMENTS,
        }
        # Each server takes the other's way of limiting a wait for a comment.
        self.read_hint = f"/*+ MAX_EXECUTION_TIME({math.ceil(options.timeout * 1000)}) */"
        self._lock_reads = f"FOR UPDATE /*M!100300 WAIT {math.ceil(options.timeout)} */"

    def engine(self, create: bool) -> sa.Engine:
        return self._pooled("mysql+pymysql://", self._connect)

    def _connect(self) -> Any:
        if path := default_socket(self.location, self._arguments):
            try:
                return _Connection(**self._arguments, unix_socket=path)
            except pymysql.OperationalError as refusal:
                # Earlier releases took localhost for TCP. A login may be good only there, or the usual socket stale.
                if _code(refusal) != CR.CR_CONN_HOST_ERROR or path in USUAL_SOCKETS:
                    with suppress(pymysql.OperationalError):
                        return _Connection(**self._arguments)
                raise
        return _Connection(**self._arguments)

    def frame(self, names: Sequence[bytes]) -> Frame:
        """Under binlog_format = STATEMENT, InnoDB refuses a write at any lower level of isolation."""
        begin = ["SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", "START TRANSACTION"]
        if not names or self.rolls_back:
            return Frame(begin, self._lock_reads if names else "")
        locks = sorted(f"'awl:{hashlib.sha256(name).hexdigest()[:32]}'" for name in names)
        return Frame(
            [*begin, "SELECT " + " AND ".join(f"GET_LOCK({lock}, {self.options.timeout:f})" for lock in locks)],
            locked=f"IS_USED_LOCK({locks[-1]}) = CONNECTION_ID()",
            release=["DO " + ", ".join(f"RELEASE_LOCK({lock})" for lock in locks)],
        )

    def limited(self, write: str) -> str:
        """Only MariaDB has a way that leaves nothing in the session."""
        return f"/*M!100102 SET STATEMENT innodb_lock_wait_timeout = {math.ceil(self.options.timeout)} FOR */ {write}"

    def on_duplicate(self, key: Sequence[str]) -> str:
        return "ON DUPLICATE KEY UPDATE"

    def is_lost(self, driver: Any) -> bool:
        return not driver.open

    def is_conflict(self, error: BaseException) -> bool:
        return self.rolls_back and _code(error) in (ER.LOCK_DEADLOCK, ER.CHECKREAD)

    def is_read_only(self, error: BaseException) -> bool:
        return _code(error) in _READ_ONLY

    def _cursor(self, driver: Any) -> Any:
        return driver.cursor()

    def _descriptor(self, driver: Any) -> int:
        return int(driver._sock.fileno())

    def from_epoch(self, seconds: Column) -> Column:
        return sa.func.from_unixtime(sa.func.greatest(seconds, sa.literal_column("86400")))

    def to_epoch(self, timestamp: Column) -> Column:
        return sa.func.unix_timestamp(timestamp)

    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert:
        statement = insert(table).values(values).inline()
        return statement.on_duplicate_key_update(updates(statement.inserted))

    def exists(self, connection: sa.Connection, table: sa.Table) -> bool:
        """A login with no right to a table is not told whether it is there."""
        return self._answers(connection, table, ER.NO_SUCH_TABLE, ER.BAD_DB_ERROR)

    def can_read(self, connection: sa.Connection, table: sa.Table) -> bool:
        return self._answers(connection, table, ER.NO_SUCH_TABLE, ER.TABLEACCESS_DENIED_ERROR)

    def hides(self, connection: sa.Connection, table: sa.Table) -> bool | None:
        try:
            return self.exists(connection, table)
        except sa.exc.DBAPIError as error:
            if _code(error) != ER.TABLEACCESS_DENIED_ERROR:
                raise
            return None

    def _answers(self, connection: sa.Connection, table: sa.Table, *refusals: int) -> bool:
        try:
            connection.exec_driver_sql(f"SELECT 1 FROM {quoted(connection, table)} LIMIT 0")
        except sa.exc.DBAPIError as error:
            if _code(error) not in refusals:
                raise
            return False
        return True

    def create(self, connection: sa.Connection, table: sa.Table, then: Sequence[str] = ()) -> None:
        connection.execute(sa.schema.CreateTable(table, if_not_exists=True))

    def adapt_to(self, connection: sa.Connection, table: sa.Table) -> None:
        transactions = sa.text(
            "SELECT e.transactions FROM information_schema.tables t JOIN information_schema.engines e USING (engine) "
            "WHERE t.table_schema = coalesce(:schema, database()) AND t.table_name = :name"
        )
        if connection.scalar(transactions, {"schema": table.schema, "name": table.name}) in ("NO", b"NO"):
            self.rolls_back = False

    def compact(self, connection: sa.Connection, table: str) -> None:
        """OPTIMIZE gives its failures as rows."""
        said = [(kind, text) for *_, kind, text in connection.exec_driver_sql(f"OPTIMIZE TABLE {table}")]
        kinds = {str(kind).lower() for kind, _ in said}
        if "error" in kinds or "status" not in kinds or ("status", "Operation failed") in said:
            causes = "; ".join(str(text) for _, text in said)
            raise StoreError(self.location.explain(f"the server did not compact {table}: {causes}"))

    def holds_unicode(self, connection: sa.Connection) -> bool:
        return False  # the usual collations take é for e

    def widen_ip(self, table: str) -> str:
        return f"ALTER TABLE {table} MODIFY ip varchar(40) NOT NULL DEFAULT '';"


def _code(error: BaseException) -> object:
    cause = getattr(error, "orig", error)
    return cause.args[0] if isinstance(cause, pymysql.Error) and cause.args else None
