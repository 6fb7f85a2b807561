"""Splits Perl's DSNs into names and values. Each function takes what follows `DBI:DRIVER:`."""

import os
import re
from urllib.parse import parse_qsl, unquote, urlsplit

_MYSQL_PART = re.compile(r"\w*_cipher=[^;]*|(?:\[[^\]]*\]|[^;:])+")
# As in libpq, a value may be quoted, and a space may come before the next name.
_NEXT = r"\s+(?:(?:host|db|user|pass|ssl|gss|krb|require)\w*|\w+_\w+|port|database|options|service|keepalives)="
_PG_PART = re.compile(
    rf"""\s*\w+=(?:'(?:\\.|[^'\\])*'|"[^"]*")(?=[;\s]|\Z)|\s*options=[^;]*|\s*(?:(?!{_NEXT})[^;])+""", re.IGNORECASE
)
_NAMES = {
    **dict.fromkeys(("dbname", "db"), "database"),
    **dict.fromkeys(("mysql_socket", "mariadb_socket"), "unix_socket"),
    "hostname": "host",
    "username": "user",
}


def server_parts(kind: str, text: str) -> list[tuple[str, str]]:
    """NAME:HOST:PORT for MySQL, or dbname=NAME;host=HOST."""
    parts: list[tuple[str, str]] = []
    for part in filter(str.strip, (_MYSQL_PART if kind == "mysql" else _PG_PART).findall(text)):
        name, named, value = part.strip().partition("=")
        if not named:
            name, value = next((n for n in ("database", "host") if n not in dict(parts)), "port"), name
        if kind == "postgresql" and re.fullmatch(r"'.*'|\".*\"", value):
            value = re.sub(r"\\(.)", r"\1", value[1:-1])
        parts.append((_NAMES.get(name.lower(), name.lower()), value))
    return parts


def sqlite_parts(text: str) -> tuple[str, list[tuple[str, str]]]:
    """The file and the options of PATH, dbname=PATH or uri=file:PATH?OPTIONS, with more options after `;`."""
    first, *rest = text.split(";")
    path, parts = None, []
    for part in filter(None, (first, *rest)):
        name, named, value = part.partition("=")
        name = _NAMES.get(name.lower(), name.lower())
        if path is None and named and name == "database":
            path = value
        elif part == first and (not (named and name.isidentifier()) or os.path.exists(first)):
            path = first
        elif path is None and name == "uri":
            path = unquote(urlsplit(value).path)
            parts += parse_qsl(urlsplit(value).query, keep_blank_values=True)
        else:
            parts.append((name, value))
    return (first, parts[1:]) if path is None else (path, parts)
