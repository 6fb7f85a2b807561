"""Reads a store's URL, without loading a driver or touching the store."""

import os
import re
from dataclasses import dataclass, field, replace
from urllib.parse import parse_qsl, unquote, urlsplit

from awl.stores.errors import StoreSettingError

_KINDS = {
    **dict.fromkeys(("postgresql", "postgres", "postgresql+psycopg", "pg"), "postgresql"),
    **dict.fromkeys(("mysql", "mariadb", "mysql+pymysql"), "mysql"),
    **dict.fromkeys((f"{base}{way}" for base in ("redis", "rediss") for way in ("", "+cluster", "+sentinel")), "redis"),
    **dict.fromkeys(("redis+unix", "unix"), "redis"),
    "sqlite": "sqlite",
}
_URL = re.compile(r"([a-z][a-z0-9+]*)://(.*)", re.IGNORECASE | re.DOTALL)
_NOT_A_PATH = re.compile(rf"\0|://|password=|\A(?:{'|'.join(map(re.escape, _KINDS))}):", re.IGNORECASE)
_QUERY = re.compile(r"\?(?:user|password|host|dbname|unix_socket|sentinel_\w+|ssl\w*)=")
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]*))(?::(\d{1,5}))?", re.ASCII)
_TABLE = re.compile(r"(?:[A-Za-z_]\w{0,62}\.)?[A-Za-z_]\w{0,44}", re.ASCII)
_DSN_PARTS = {
    "mysql": re.compile(r"\w*_cipher=[^;]*|(?:\[[^\]]*\]|[^;:])+"),
    # As in libpq, a value may be quoted, and a space may come before the next name.
    "postgresql": re.compile(
        r"""\s*\w+=(?:'(?:\\.|[^'\\])*'|"[^"]*")(?=[;\s]|\Z)|\s*options=[^;]*|\s*(?:(?!\s+\w+=)[^;])+"""
    ),
}
_DBI_NAMES = {
    **dict.fromkeys(("database", "dbname", "db"), "database"),
    **dict.fromkeys(("host", "hostname"), "host"),
    **dict.fromkeys(("mysql_socket", "mariadb_socket"), "unix_socket"),
    **dict.fromkeys(("user", "username"), "user"),
}


@dataclass(frozen=True)
class StoreOptions:
    """Each field is the `[store]` setting of the same name."""

    url: str = field(default="", repr=False)
    table: str = "awl"
    db_user: str = ""
    password: str = field(default="", repr=False)
    timeout: float = 2.0
    pool_size: int = 8
    format: str = "lmdb"
    file_mode: int = 0o600
    lock_method: str = "both"
    ttl_days: float = 180.0
    factory: str = ""


@dataclass(frozen=True)
class Location:
    kind: str
    """file, sqlite, postgresql, mysql, redis or custom."""
    database: str
    """A path, a database's name or number, or a factory."""
    scheme: str = ""
    hosts: tuple[tuple[str, int | None], ...] = ()
    user: str = ""
    password: str = field(default="", repr=False)
    query: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    is_dsn: bool = False
    """Written for Perl's DBI, where some words mean something else."""

    @property
    def is_server(self) -> bool:
        return self.kind in ("postgresql", "mysql", "redis")

    @property
    def is_sql(self) -> bool:
        return self.kind in ("sqlite", "postgresql", "mysql")

    def __str__(self) -> str:
        if not self.is_server:
            return self.database
        hosts = ",".join(f"{host}:{port}" if port else host for host, port in self.hosts)
        return f"{self.scheme}://{self.user}{'@' if self.user else ''}{hosts}/{self.database}"

    def explain(self, error: object) -> str:
        """A driver's message on one line, with the store's name and without its password."""
        cause = " ".join(str(error).split())
        for secret in filter(
            None, (self.password, *(value for name, value in self.query if name.endswith("password")))
        ):
            cause = cause.replace(secret, "***")
        return f"{self}: {cause}"


def locate(options: StoreOptions) -> Location:
    """Raises StoreSettingError, whose message never repeats the URL."""
    if not _TABLE.fullmatch(options.table):
        raise StoreSettingError(f"the table name {options.table!r} must be at most 45 letters, digits and underscores")
    if options.factory:
        return Location("custom", options.factory)
    url = options.url
    if url[:4].lower() == "dbi:":
        location = _from_dbi(url)
    elif match := _URL.fullmatch(url):
        location = _from_url(match[1].lower(), match[2])
    elif not url or _NOT_A_PATH.search(url):
        raise StoreSettingError("the store must be a path, or a URL such as postgresql://HOST/DATABASE")
    else:
        location = Location("file", os.path.expanduser(url))
    if location.kind == "sqlite" and location.database in ("", ":memory:"):
        raise StoreSettingError("an SQLite URL needs a file: sqlite:///relative or sqlite:////absolute")
    return replace(location, user=options.db_user or location.user, password=options.password or location.password)


def _kind(scheme: str) -> str:
    if scheme not in _KINDS:
        raise StoreSettingError(
            f"{scheme!r} is not a kind of store; use a path, sqlite://, postgresql://, mysql://, "
            "redis://, redis+unix://, redis+sentinel:// or redis+cluster://"
        )
    return _KINDS[scheme]


def _from_url(scheme: str, rest: str) -> Location:
    kind = _kind(scheme)
    if kind == "sqlite":
        if rest[:1] not in ("/", ""):
            raise StoreSettingError("an SQLite URL starts sqlite:///relative or sqlite:////absolute")
        return _sqlite(os.path.expanduser(rest[1:]))
    # People do not escape their passwords, so all up to the last @ is the login.
    # An @ in a query's value is not that.
    query_start = _QUERY.search(rest)
    login_end = rest.rfind("@", 0, query_start.start() if query_start else len(rest))
    login, place = rest[: max(login_end, 0)], rest[login_end + 1 :]
    if kind == "redis" and ":" not in login:  # redis-cli takes a lone word for the password
        login = f":{login}"
    user, _, password = login.partition(":")
    place, _, query = place.partition("?")
    authority, _, database = place.partition("/")
    fields = dict(parse_qsl(query, keep_blank_values=kind == "redis"))
    user, password = fields.pop("user", unquote(user)), fields.pop("password", unquote(password))
    hosts = tuple(_host(part) for part in authority.split(",") if part)
    if "=" in authority + database:
        raise StoreSettingError("a URL's options go after ?, and are joined by &")
    _url_options(query)
    if kind == "mysql" and len(hosts) > 1:
        raise StoreSettingError("a MySQL URL takes one host")
    if kind == "redis" and len(hosts) > 1 and not scheme.endswith(("+cluster", "+sentinel")):
        raise StoreSettingError("only a redis+cluster:// or redis+sentinel:// URL takes several hosts")
    return Location(kind, unquote(database), scheme, hosts, user, password, tuple(fields.items()))


def _host(text: str) -> tuple[str, int | None]:
    match = _HOST.fullmatch(text)
    if match is None or (match[3] and not 0 < int(match[3]) < 65536):
        raise StoreSettingError("the store's host must be NAME or NAME:PORT, with a port from 1 to 65535")
    return unquote(match[1] or match[2]), int(match[3]) if match[3] else None


def _from_dbi(dsn: str) -> Location:
    """Perl's spellings: DBI:mysql:NAME:HOST:PORT, DBI:Pg:dbname=NAME;host=HOST, DBI:SQLite:PATH."""
    driver, _, rest = dsn[4:].partition(":")
    kind = _kind(driver.lower())
    if kind == "sqlite":
        return _sqlite_dsn(rest)
    fields: dict[str, str] = {}
    unnamed = iter(("database", "host", "port"))
    for part in filter(str.strip, _DSN_PARTS["mysql" if kind == "mysql" else "postgresql"].findall(rest)):
        name, named, value = part.strip().partition("=")
        if not named:
            name, value = next((n for n in unnamed if n not in fields), ""), name
        if not name:
            raise StoreSettingError("after the database, host and port, each part of a DSN must be NAME=VALUE")
        if kind == "postgresql" and re.fullmatch(r"'.*'|\".*\"", value):
            value = re.sub(r"\\(.)", r"\1", value[1:-1])
        _set_once(fields, _DBI_NAMES.get(name.lower(), name.lower()), value)
    hosts = _dsn_hosts(fields.pop("host", ""), fields.pop("port", ""))
    if kind == "mysql" and len(hosts) > 1:
        raise StoreSettingError("a MySQL DSN takes one host")
    database, user, password = (fields.pop(name, "") for name in ("database", "user", "password"))
    return Location(kind, database, kind, hosts, user, password, tuple(fields.items()), is_dsn=True)


def _dsn_hosts(hosts: str, ports: str) -> tuple[tuple[str, int | None], ...]:
    names = [name.strip("[]") for name in hosts.split(",")]
    numbers = [_host(f":{port}")[1] if port else None for port in ports.split(",")]
    if len(numbers) not in (1, len(names)):
        raise StoreSettingError("a DSN must give one port, or one for each host")
    return tuple(zip(names, numbers * len(names), strict=False)) if hosts or ports else ()


def _sqlite(text: str) -> Location:
    """Earlier releases took the options for part of the file's name, so such a file is still used."""
    path, _, query = (text, "", "") if "=" not in text or os.path.exists(text) else text.partition("?")
    fields = _url_options(query)
    if "uri" in fields and path.startswith("file:"):
        path = unquote(urlsplit(path).path)
    return Location("sqlite", path, query=tuple(fields.items()))


def _sqlite_dsn(text: str) -> Location:
    """DBI:SQLite:PATH, DBI:SQLite:dbname=PATH or DBI:SQLite:uri=file:PATH?OPTIONS, with more options after `;`."""
    fields: dict[str, str] = {}
    for number, part in enumerate(filter(None, text.split(";"))):
        name, named, value = part.partition("=")
        if number == 0 and not (named and name.isidentifier()):
            name, value = "database", part
        elif not named:
            raise StoreSettingError("after the file, each part of a DSN must be NAME=VALUE")
        elif name == "uri":
            uri = urlsplit(value)
            name, value = "database", unquote(uri.path)
            fields |= _url_options(uri.query)
        _set_once(fields, _DBI_NAMES.get(name.lower(), name.lower()), value)
    path = fields.pop("database", "")
    return Location("sqlite", path, query=tuple(fields.items()), is_dsn=True)


def _url_options(query: str) -> dict[str, str]:
    """Refuses what `parse_qsl` and a dict would drop."""
    fields: dict[str, str] = {}
    for part in query.split("&"):
        if part and "=" not in part:
            raise StoreSettingError(f"{_option(part)} in the store's URL needs a value: NAME=VALUE")
    for name, value in parse_qsl(query):
        _set_once(fields, name, value)
    return fields


def _set_once(fields: dict[str, str], name: str, value: str) -> None:
    if fields.setdefault(name, value) != value:
        raise StoreSettingError(f"{_option(name)} in the store's URL is given twice")


def _option(name: str) -> str:
    return f"the option {name}" if name.isidentifier() else "an option"
