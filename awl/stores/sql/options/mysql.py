"""MySQL's options: PyMySQL's and SQLAlchemy's names, and those of DBD::mysql and DBD::MariaDB."""

import configparser
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pymysql
from pymysql.charset import charset_by_name
from pymysql.optionfile import Parser

from awl.stores.location import Location
from awl.stores.sql.options import mysql_tls, values
from awl.stores.sql.options.values import Reader, always, boolean, or_none, read_all, refusal

USUAL_SOCKETS = ("/run/mysqld/mysqld.sock", "/var/run/mysqld/mysqld.sock", "/var/lib/mysql/mysql.sock")


def _charset(text: str) -> str:
    if text.lower() in ("big5", "cp932", "gb18030", "gbk", "sjis"):
        raise ValueError("names a character set in which bytes cannot be quoted safely; leave it out")
    try:
        known = charset_by_name(text)
    except KeyError:
        known = None
    if known is None:
        raise ValueError("must name a character set of MySQL's")
    return text


def _limit(text: str) -> float | None:
    """In Perl, 0 is no limit."""
    return values.seconds(text) or None


_TEXTS = ("host", "database", "db", "passwd", "unix_socket", "bind_address", "program_name", "read_default_group")
_DRIVER: dict[str, Reader] = {
    **dict.fromkeys(_TEXTS, str),
    **dict.fromkeys(("collation", "sql_mode", "init_command"), or_none(str)),
    **dict.fromkeys(("connect_timeout", "read_timeout", "write_timeout"), or_none(_limit)),
    **dict.fromkeys(("client_flag", "max_allowed_packet"), values.whole),
    **dict.fromkeys(("local_infile", "binary_prefix"), boolean),
    "autocommit": boolean,  # either way, each write is in a transaction of ours
    "port": values.port,
    "charset": _charset,
    "read_default_file": or_none(values.path),
    "server_public_key": str.encode,
}
_FIXED: dict[str, Reader] = {
    **dict.fromkeys(("compress", "compression", "named_pipe", "defer_connect", "server_prepare"), always(False)),
    **dict.fromkeys(("use_unicode", "enable_utf8", "enable_utf8mb4", "auto_reconnect"), always(True)),
    **dict.fromkeys(("client_found_rows", "multi_statements", "get_server_pubkey"), always(True)),
}
_PLAIN: dict[str, Reader] = {**_DRIVER, **_FIXED, **mysql_tls.READERS}
_PERL: dict[str, Reader] = {
    **_PLAIN,
    "socket": str,
    "server_pubkey": lambda text: Path(values.path(text)).read_bytes(),
}
_READERS = _PLAIN | {prefix + name: reader for prefix in ("mysql_", "mariadb_") for name, reader in _PERL.items()}
_SAME = {
    "db": "database",
    "passwd": "password",
    "socket": "unix_socket",
    "server_pubkey": "server_public_key",
    **mysql_tls.SAME,
}


def read_options(location: Location) -> dict[str, Any]:
    """The arguments of `pymysql.connect`."""
    given: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for spelling, value in read_all(location.query, _READERS, "MySQL").items():
        name = spelling.removeprefix("mysql_").removeprefix("mariadb_")
        name = _SAME.get(name, name)
        if given.setdefault(name, value) != value:
            raise refusal(spelling, f"contradicts {spelled[name]}")
        spelled[name] = spelling
    host, port = location.hosts[0] if location.hosts else ("", None)
    place = {"host": host, "port": port, "database": location.database, "user": location.user}
    arguments: dict[str, Any] = {name: value for name, value in place.items() if value}
    arguments |= {name: value for name, value in given.items() if name not in _FIXED and name not in mysql_tls.READERS}
    if password := given.get("password", location.password):
        arguments["password"] = _password(password)
    if arguments.get("connect_timeout", 1) is None:
        arguments["connect_timeout"] = 31_536_000  # the most that PyMySQL takes
    for name in arguments.keys() - inspect.signature(pymysql.connections.Connection.__init__).parameters.keys():
        raise refusal(spelled[name], "needs a newer PyMySQL")
    in_file = _option_file(given)
    if "host" in in_file:
        arguments.setdefault("host", in_file["host"])
    if "socket" in in_file:
        arguments.setdefault("unix_socket", in_file["socket"])
    return arguments | mysql_tls.arguments(given, spelled, in_file)


def default_socket(location: Location, arguments: Mapping[str, Any]) -> str | None:
    """For Perl, localhost or no host is the unix socket. None means that `arguments` say where to go."""
    if not location.is_dsn or "unix_socket" in arguments or arguments.get("host", "localhost") != "localhost":
        return None
    if path := os.environ.get("MYSQL_UNIX_PORT"):
        return path
    if arguments.get("port", 3306) != 3306:  # the usual socket is another server's
        return None
    return next(filter(os.path.exists, USUAL_SOCKETS), None)


def _password(text: str) -> bytes:
    """PyMySQL sends Latin-1, and fails on the rest."""
    try:
        return text.encode("latin-1")
    except UnicodeError:
        return text.encode("utf-8", "surrogateescape")


def _option_file(given: Mapping[str, Any]) -> dict[str, str]:
    """What PyMySQL will read there."""
    path, group = given.get("read_default_file"), given.get("read_default_group")
    if not (path or group):
        return {}
    parser, group = Parser(), group or "client"
    try:
        parser.read(path or "/etc/my.cnf")
    except (configparser.Error, UnicodeError):
        raise refusal("read_default_file", "names a file that is not in the form of my.cnf") from None
    if not parser.has_section(group):
        return {}
    return {name.replace("_", "-"): parser.get(group, name) for name, value in parser.items(group) if value}
