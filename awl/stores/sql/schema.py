"""The tables: SpamAssassin's, as it is found or as we create it, and ours for records."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import mysql

from awl.key import to_bytes, to_text
from awl.records import escape, fit, unescape

RECORDS_SUFFIX = "_records_v1"
_MYSQL: dict[str, Any] = {"mysql_engine": "InnoDB", "mysql_charset": "utf8mb4", "mysql_collate": "utf8mb4_bin"}


def _table(name: str, *columns: Any) -> sa.Table:
    schema, _, name = name.rpartition(".")
    return sa.Table(name, sa.MetaData(), *columns, schema=schema or None, **_MYSQL)


def _key_column(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, server_default="")


def entry_table(name: str, kind: str) -> sa.Table:
    """The table that SpamAssassin 4 expects."""
    now = "CURRENT_TIMESTAMP ON UPDATE CURRENT_TIMESTAMP" if kind == "mysql" else "CURRENT_TIMESTAMP"
    return _table(
        name,
        _key_column("username", sa.String(100)),
        _key_column("email", sa.String(255).with_variant(mysql.VARBINARY(255), "mysql")),
        _key_column("signedby", sa.String(255)),
        _key_column("ip", sa.String(40)),
        sa.Column("msgcount", sa.BigInteger, nullable=False, server_default="0"),
        sa.Column("totscore", sa.Double, nullable=False, server_default="0"),
        sa.Column("last_hit", sa.TIMESTAMP, nullable=False, server_default=sa.text(now)),
    )


def record_table(name: str) -> sa.Table:
    table = _table(
        name + RECORDS_SUFFIX,
        _key_column("username", sa.String(80)),
        _key_column("owner", sa.String(200)),
        _key_column("name", sa.String(120)),
        *(sa.Column(column, sa.Double, nullable=False) for column in ("weight", "total", "time")),
        sa.Column("note", sa.String(45), nullable=False),
    )
    table.info["key"] = ["username", "owner", "name"]
    return table


def keep_last_hit(connection: sa.Connection, table: sa.Table) -> list[str]:
    """SpamAssassin leaves it to the database to set `last_hit` when it updates a row. MySQL's column does that."""
    quote = connection.dialect.identifier_preparer
    name, trigger = quote.format_table(table), quote.quote(f"{table.name}_last_hit")
    untouched = "NEW.last_hit = OLD.last_hit AND NEW.msgcount > OLD.msgcount"
    statements = {
        "postgresql": [
            f"CREATE OR REPLACE FUNCTION {trigger}() RETURNS trigger LANGUAGE plpgsql "
            "AS 'BEGIN NEW.last_hit := now(); RETURN NEW; END'",
            f"CREATE TRIGGER {trigger} BEFORE UPDATE ON {name} FOR EACH ROW "
            f"WHEN ({untouched}) EXECUTE FUNCTION {trigger}()",
        ],
        "sqlite": [
            f"CREATE TRIGGER {trigger} AFTER UPDATE OF msgcount ON {name} WHEN {untouched} BEGIN "
            f"UPDATE {name} SET last_hit = CURRENT_TIMESTAMP WHERE rowid = NEW.rowid; END"
        ],
    }
    return statements.get(connection.dialect.name, [])


class TextCodec:
    """Makes any text fit a column: escaped if the column cannot hold it, shortened if too long."""

    def __init__(self, column: sa.Column[Any], holds_unicode: bool, enforces_width: bool) -> None:
        self.width: int = (enforces_width and getattr(column.type, "length", None)) or 255
        self._binary = isinstance(column.type, sa.VARBINARY | sa.BINARY | sa.LargeBinary)
        self._unicode = holds_unicode

    def encode(self, text: str) -> str | bytes:
        text = fit(text, 255)
        if self._binary:
            return to_bytes(fit(text, self.width))
        if not (text.isascii() or (self._unicode and is_unicode(text))):
            text = escape(text)
        return fit(text, self.width)

    @staticmethod
    def decode(value: str | bytes | None) -> str:
        return to_text(value) if isinstance(value, bytes) else unescape(value or "")


def is_unicode(text: str) -> bool:
    return not any("\ud800" <= char <= "\udfff" for char in text)
