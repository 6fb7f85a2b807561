"""MySQL's options: PyMySQL's and SQLAlchemy's names, and those of DBD::mysql and DBD::MariaDB."""

import configparser
import inspect
import os
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pymysql
from pymysql.charset import charset_by_name
from pymysql.optionfile import Parser

from awl.stores import values
from awl.stores.errors import StoreSettingError
from awl.stores.location import Location
from awl.stores.values import Reader, about, always, boolean, or_none, read_all, refusal, unreadable

USUAL_SOCKETS = ("/run/mysqld/mysqld.sock", "/var/run/mysqld/mysqld.sock", "/var/lib/mysql/mysql.sock")


def _quotable(text: str) -> str:
    """Takes a character set or a collation."""
    if text.lower().partition("_")[0] in ("big5", "cp932", "gb18030", "gbk", "sjis"):
        raise ValueError("names a character set in which bytes cannot be quoted safely")
    return text


def _charset(text: str) -> str:
    try:
        known = charset_by_name(_quotable(text))
    except KeyError:
        known = None
    if known is None:
        raise ValueError("must name a character set of MySQL's")
    return text


def _limit(text: str) -> float | None:
    """In Perl, 0 is no limit."""
    return values.seconds(text) or None


def _public_key(path: str) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError:
        raise refusal("server_pubkey", "names a file that this user cannot read") from None


_TEXTS = ("host", "database", "db", "passwd", "unix_socket", "bind_address", "program_name", "read_default_group")
_DRIVER: dict[str, Reader] = {
    **dict.fromkeys(_TEXTS, str),
    **dict.fromkeys(("sql_mode", "init_command"), or_none(str)),
    **dict.fromkeys(("connect_timeout", "read_timeout", "write_timeout"), or_none(_limit)),
    **dict.fromkeys(("client_flag", "max_allowed_packet"), values.whole),
    **dict.fromkeys(("local_infile", "binary_prefix"), boolean),
    "autocommit": boolean,  # either way, each write is in a transaction of ours
    "port": values.port,
    "charset": _charset,
    "collation": or_none(_quotable),
    "read_default_file": values.path,
    "server_public_key": str.encode,
}
_FIXED: dict[str, Reader] = {
    **dict.fromkeys(("compress", "compression", "named_pipe", "defer_connect", "server_prepare"), always(False)),
    **dict.fromkeys(("use_unicode", "enable_utf8", "enable_utf8mb4", "auto_reconnect"), always(True)),
    **dict.fromkeys(("client_found_rows", "multi_statements", "get_server_pubkey"), always(True)),
}
_FILES = ("ssl_ca", "ssl_capath", "ssl_cert", "ssl_key")
_CHECKS = ("ssl_verify_cert", "ssl_check_hostname")
_TLS: dict[str, Reader] = {
    **dict.fromkeys(_FILES, values.path),
    **dict.fromkeys(("ssl", "ssl_disabled", "ssl_optional", "ssl_check_hostname"), or_none(boolean)),
    **dict.fromkeys(("ssl_cipher", "ssl_key_password"), or_none(str)),
    "ssl_verify_cert": or_none(lambda text: text.lower() in ("required", "optional") or boolean(text)),
}
_SAME = {
    "socket": "unix_socket",
    "server_pubkey": "server_public_key",
    "ssl_ca_file": "ssl_ca",
    "ssl_ca_path": "ssl_capath",
    "ssl_client_cert": "ssl_cert",
    "ssl_client_key": "ssl_key",
    "ssl_verify_identity": "ssl_check_hostname",
    "ssl_verify_server_cert": "ssl_check_hostname",
}
_PLAIN = _DRIVER | _FIXED | _TLS | {other: _TLS[name] for other, name in _SAME.items() if name in _TLS}
_PERL: dict[str, Reader] = {**_PLAIN, "socket": str, "server_pubkey": _public_key}
_READERS = _PLAIN | {prefix + name: reader for prefix in ("mysql_", "mariadb_") for name, reader in _PERL.items()}


def read_options(location: Location) -> dict[str, Any]:
    """The arguments of `pymysql.connect`."""
    given: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for spelling, value in read_all(location.query, _READERS, location.warnings).items():
        name = spelling.removeprefix("mysql_").removeprefix("mariadb_")
        name = _SAME.get(name, name)
        if given.setdefault(name, value) != value:
            raise refusal(spelling, f"contradicts {spelled[name]}")
        spelled[name] = spelling
    unreadable(given, ["read_default_file"], location.warnings)
    # db and passwd go before the rest of the URL and the password setting. Only the option database goes before db.
    for old, name, other in (("db", "database", location.database), ("passwd", "password", location.password)):
        if (value := given.pop(old, None)) is None:
            continue
        if given.setdefault(name, value) != value:
            location.warnings.append(about(spelled[old], f"is ignored, since the option {name} is given too"))
        elif other not in ("", value):
            location.warnings.append(about(spelled[old], f"is used in place of the other {name} that is given"))
    host, port = location.hosts[0] if location.hosts else ("", None)
    server = {"host": host, "port": port, "database": location.database, "user": location.user}
    arguments: dict[str, Any] = {name: value for name, value in server.items() if value}
    arguments |= {name: value for name, value in given.items() if name not in _FIXED and name not in _TLS}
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
    return arguments | _tls(given, spelled, in_file, location.warnings)


def _tls(
    given: Mapping[str, Any], spelled: Mapping[str, str], in_file: Mapping[str, str], warnings: list[str]
) -> dict[str, Any]:
    """Any TLS option makes TLS required, unless one says that it is off or optional.

    `spelled` has the names as they were written, and `in_file` the option file's values.
    """
    asked = {name: value for name, value in given.items() if name in _TLS and value is not None}
    demands = [name for name in (*_CHECKS, *_FILES, "ssl_cipher") if asked.get(name)]
    if asked.get("ssl_disabled") or asked.get("ssl") is False:
        for name in filter(asked.get, ("ssl", *_CHECKS)):
            raise refusal(spelled[name], "cannot be used with TLS turned off")
        warnings += (about(spelled[name], "is ignored, since TLS is turned off") for name in demands)
        return {"ssl_disabled": True}
    if asked.get("ssl_optional"):
        if demands:
            raise refusal(spelled["ssl_optional"], f"cannot be used with {spelled[demands[0]]}")
        return {}
    if not (demands or asked.get("ssl") or "ssl_check_hostname" in asked):
        return {}
    for name in (*_FILES, "ssl_cipher"):
        if value := in_file.get(name.replace("_", "-")):
            asked.setdefault(name, value)
    # Given an authority, PyMySQL checks the host's name too. Perl does so only when told to.
    has_authority = "ssl_ca" in asked or "ssl_capath" in asked
    is_perl = any(not spelled[name].startswith("ssl") for name in asked if name in spelled)
    verify = asked.get("ssl_verify_cert", has_authority or asked.get("ssl_check_hostname", False))
    check_name = asked.get("ssl_check_hostname", has_authority and verify and not is_perl)
    if check_name and not verify:
        raise refusal(spelled["ssl_check_hostname"], f"contradicts {spelled['ssl_verify_cert']}")
    for name in ("ssl_key", "ssl_key_password"):
        if name in given and "ssl_cert" not in asked:
            warnings.append(about(spelled[name], "is ignored without a client certificate"))
    for name in () if verify else ("ssl_ca", "ssl_capath"):
        if asked.pop(name, None) and name in spelled:
            warnings.append(about(spelled[name], f"is ignored, since {spelled['ssl_verify_cert']} is off"))
    try:
        return {"ssl": _context(asked, verify, check_name)}
    except OSError as error:
        names = ", ".join(spelled[name] for name in demands)
        raise StoreSettingError(f"the TLS options in the store's URL ({names}) cannot be used: {error}") from None


def _context(asked: Mapping[str, Any], verify: bool, check_name: bool) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=asked.get("ssl_ca"), capath=asked.get("ssl_capath"))
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # the certificates that MySQL makes for itself fail it
    context.check_hostname = check_name
    context.verify_mode = ssl.CERT_REQUIRED if verify else ssl.CERT_NONE
    if "ssl_cert" in asked:
        context.load_cert_chain(asked["ssl_cert"], asked.get("ssl_key"), asked.get("ssl_key_password", ""))
    if "ssl_cipher" in asked:
        context.set_ciphers(asked["ssl_cipher"])
    return context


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
