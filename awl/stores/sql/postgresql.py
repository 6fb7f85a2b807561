"""PostgreSQL. A writer holds advisory locks, which end with its transaction."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg import pq
from sqlalchemy.dialects.postgresql import insert

from awl.stores import values
from awl.stores.errors import StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.sql.dialect import Column, Updates, on_conflict, quoted
from awl.stores.sql.server import KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, SILENCE_MS, Frame, Server
from awl.stores.values import Reader, one_of, or_none, read_all, refusal, unreadable


class Postgresql(Server):
    error = psycopg.Error
    offered = "excluded"
    inserted = "excluded.{}"

    def __init__(self, location: Location, options: StoreOptions) -> None:
        super().__init__(location, options)
        # Of these only the encoding goes to the server, and PgBouncer knows that one.
        self._arguments: dict[str, Any] = {
            "client_encoding": "utf8",
            "connect_timeout": max(2, math.ceil(options.timeout)),
            "keepalives_idle": KEEPALIVE_IDLE,
            "keepalives_interval": KEEPALIVE_INTERVAL,
            "tcp_user_timeout": SILENCE_MS,
            "prepare_threshold": None,
            **read_options(location),
            "autocommit": True,
        }

    def engine(self, create: bool) -> sa.Engine:
        return self._pooled(
            "postgresql+psycopg://", lambda: psycopg.connect(**self._arguments), use_native_hstore=False
        )

    def frame(self, names: Sequence[bytes]) -> Frame:
        begin = [
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            f"SET LOCAL lock_timeout = {math.ceil(self.options.timeout * 1000)}",
        ]
        numbers = sorted(int.from_bytes(hashlib.sha256(name).digest()[:7], "big") for name in names)
        if numbers:  # PostgreSQL evaluates them in order
            begin.append("SELECT " + ", ".join(f"pg_advisory_xact_lock({number})" for number in numbers))
        return Frame(begin)

    def on_duplicate(self, key: Sequence[str]) -> str:
        return f"ON CONFLICT ({', '.join(key)}) DO UPDATE SET"

    def is_lost(self, driver: Any) -> bool:
        return bool(driver.closed)

    def is_conflict(self, error: BaseException) -> bool:
        return getattr(getattr(error, "orig", error), "sqlstate", None) in ("40001", "40P01")

    def is_read_only(self, error: BaseException) -> bool:
        return isinstance(error, psycopg.errors.ReadOnlySqlTransaction)

    def _cursor(self, driver: Any) -> Any:
        return psycopg.ClientCursor(driver)

    def _descriptor(self, driver: Any) -> int:
        return int(driver.fileno())

    def from_epoch(self, seconds: Column) -> Column:
        return sa.func.to_timestamp(seconds)

    def to_epoch(self, timestamp: Column) -> Column:
        return sa.extract("epoch", sa.cast(timestamp, sa.TIMESTAMP(timezone=True)))

    def upsert(self, table: sa.Table, values: dict[str, Any], updates: Updates) -> sa.Insert:
        return on_conflict(insert(table).values(values).inline(), table, updates)

    def can_read(self, connection: sa.Connection, table: sa.Table) -> bool:
        query = sa.text("SELECT has_any_column_privilege(to_regclass(:name), 'SELECT')")
        return bool(connection.scalar(query, {"name": quoted(connection, table)}))

    def hides(self, connection: sa.Connection, table: sa.Table) -> bool:
        return self.exists(connection, table)

    def compact(self, connection: sa.Connection, table: str) -> None:
        """VACUUM passes over another's table with a mere warning, which a setting can hide. So look for new files."""
        files = sa.text(
            "SELECT pg_relation_filenode(oid) FROM pg_class WHERE relkind = 'r' AND (oid = to_regclass(:name) "
            "OR oid IN (SELECT inhrelid FROM pg_inherits WHERE inhparent = to_regclass(:name) AND relispartition))"
        )
        before = set(connection.scalars(files, {"name": table}))
        connection.exec_driver_sql(f"VACUUM FULL {table}")
        if before & set(connection.scalars(files, {"name": table})):
            raise StoreError(
                f"{self.location}: PostgreSQL did not compact {table}, which this login does not own. "
                f"As its owner, run: VACUUM FULL {table};"
            )

    def holds_unicode(self, connection: sa.Connection) -> bool:
        return bool(connection.exec_driver_sql("SHOW server_encoding").scalar() in ("UTF8", "SQL_ASCII"))

    def widen_ip(self, table: str) -> str:
        return f"ALTER TABLE {table} ALTER COLUMN ip TYPE varchar(40);"


_TLS_VERSIONS = one_of("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
_NUMBERS = ("keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout")
_FILES = ("sslcert", "sslkey", "sslrootcert", "sslcrl", "sslcrldir", "passfile")
_TYPED: dict[str, Reader] = {
    **dict.fromkeys(_NUMBERS, or_none(values.whole)),
    **dict.fromkeys(("sslsni", "sslcompression"), lambda text: int(values.boolean(text))),
    "keepalives": lambda text: int(not values.is_off(text)),
    **dict.fromkeys(_FILES, values.path),
    **dict.fromkeys(("gssencmode", "channel_binding"), one_of("disable", "prefer", "require")),
    **dict.fromkeys(("ssl_min_protocol_version", "ssl_max_protocol_version"), _TLS_VERSIONS),
    "connect_timeout": or_none(lambda text: math.ceil(values.seconds(text))),
    "sslmode": one_of("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslcertmode": one_of("disable", "allow", "require"),
    "sslnegotiation": one_of("postgres", "direct"),
    "load_balance_hosts": one_of("disable", "random"),
    "target_session_attrs": one_of("any", "read-write", "read-only", "primary", "standby", "prefer-standby"),
    "port": lambda text: ",".join(part and str(values.port(part)) for part in text.split(",")),
}
_UNLISTED: dict[str, Reader] = {
    **dict.fromkeys(("conninfo", "requiressl"), str),
    "prepare_threshold": or_none(values.whole),
    "autocommit": values.boolean,  # either way, each write is in a transaction of ours
}


def read_options(location: Location) -> dict[str, Any]:
    """The arguments of `psycopg.connect`."""
    known = [option.keyword.decode() for option in pq.Conninfo.get_defaults()]
    readers = {name: _TYPED.get(name, str) for name in known} | _UNLISTED
    server = {
        "host": ",".join(host for host, _ in location.hosts),
        "port": ",".join(str(port or "") for _, port in location.hosts),
        "dbname": location.database,
        "user": location.user,
        "password": location.password,
    }
    given = {name: value for name, value in server.items() if value and (name != "port" or value.strip(","))}
    given |= read_all(location.query, readers, location.warnings)
    files = [name for name in _FILES if given.get(name) != "system" and ":" not in str(given.get(name))]  # ENGINE:KEY
    for name in unreadable(given, files, location.warnings):
        if name in ("sslrootcert", "sslcrl", "sslcrldir") and given.get("sslmode", "").startswith("verify"):
            raise refusal(name, "names a file that this user cannot read, and sslmode needs it")
    hosts = (given.get("host") or given.get("hostaddr", "")).split(",")
    if any(host.count(":") == 1 and not host.startswith("/") for host in hosts):  # SQLAlchemy's ?host=NAME:PORT
        names, _, ports = zip(*(host.partition(":") for host in hosts), strict=True)
        given |= {"host": ",".join(names)} | read_all([("port", ",".join(ports))], readers, location.warnings)
    if len(given.get("port", "").split(",")) not in (1, len(hosts)):
        raise refusal("port", "must give one port, or one for each host")
    if len(hosts) > 1:
        given.setdefault("target_session_attrs", "read-write")
    return given
