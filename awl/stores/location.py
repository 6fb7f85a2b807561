"""Reads a store's URL, without loading a driver or touching the store."""

import os
import re
from dataclasses import dataclass, field, replace
from urllib.parse import parse_qsl, unquote, urlsplit

from awl.stores.dsn import server_parts, sqlite_parts
from awl.stores.errors import StoreSettingError
from awl.stores.values import about, last_of_each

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
    warnings: list[str] = field(default_factory=list, compare=False)
    """What is amiss in the URL. Reading the options for a driver adds to it."""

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
        location = _from_dsn(url)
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
    login, server = rest[: max(login_end, 0)], rest[login_end + 1 :]
    if kind == "redis" and ":" not in login:  # redis-cli takes a lone word for the password
        login = f":{login}"
    user, _, password = login.partition(":")
    server, _, query = server.partition("?")
    authority, _, database = server.partition("/")
    warnings: list[str] = []
    fields = last_of_each(parse_qsl(query, keep_blank_values=True), warnings)
    warnings += (about(name, "has no value, and is ignored") for name in ("user", "password") if fields.get(name) == "")
    user, password = fields.pop("user", "") or unquote(user), fields.pop("password", "") or unquote(password)
    hosts = tuple(_host(part) for part in authority.split(",") if part)
    if "=" in authority + database:
        raise StoreSettingError("a URL's options go after ?, and are joined by &")
    if kind == "mysql" and len(hosts) > 1:
        raise StoreSettingError("a MySQL URL takes one host")
    if kind == "redis" and len(hosts) > 1 and not scheme.endswith(("+cluster", "+sentinel")):
        raise StoreSettingError("only a redis+cluster:// or redis+sentinel:// URL takes several hosts")
    return Location(kind, unquote(database), scheme, hosts, user, password, tuple(fields.items()), warnings=warnings)


def _host(text: str) -> tuple[str, int | None]:
    match = _HOST.fullmatch(text)
    if match is None or (match[3] and not 0 < int(match[3]) < 65536):
        raise StoreSettingError("the store's host must be NAME or NAME:PORT, with a port from 1 to 65535")
    return unquote(match[1] or match[2]), int(match[3]) if match[3] else None


def _from_dsn(dsn: str) -> Location:
    driver, _, rest = dsn[4:].partition(":")
    kind = _kind(driver.lower())
    warnings: list[str] = []
    if kind == "sqlite":
        path, parts = sqlite_parts(rest)
        return Location(kind, path, query=tuple(last_of_each(parts, warnings).items()), is_dsn=True, warnings=warnings)
    fields = last_of_each(server_parts(kind, rest), warnings)
    hosts = _dsn_hosts(fields.pop("host", ""), fields.pop("port", ""))
    if kind == "mysql" and len(hosts) > 1:
        raise StoreSettingError("a MySQL DSN takes one host")
    database, user, password = (fields.pop(name, "") for name in ("database", "user", "password"))
    return Location(kind, database, kind, hosts, user, password, tuple(fields.items()), is_dsn=True, warnings=warnings)


def _dsn_hosts(hosts: str, ports: str) -> tuple[tuple[str, int | None], ...]:
    names = [name.strip("[]") for name in hosts.split(",")]
    numbers = [_host(f":{port}")[1] if port else None for port in ports.split(",")]
    if len(numbers) not in (1, len(names)):
        raise StoreSettingError("a DSN must give one port, or one for each host")
    return tuple(zip(names, numbers * len(names), strict=False)) if hosts or ports else ()


def _sqlite(text: str) -> Location:
    """Earlier releases took the options for part of the file's name, so such a file is still used."""
    path, _, query = (text, "", "") if "=" not in text or os.path.exists(text) else text.partition("?")
    warnings: list[str] = []
    fields = last_of_each(parse_qsl(query, keep_blank_values=True), warnings)
    if "uri" in fields and path.startswith("file:"):
        path = unquote(urlsplit(path).path)
    return Location("sqlite", path, query=tuple(fields.items()), warnings=warnings)
