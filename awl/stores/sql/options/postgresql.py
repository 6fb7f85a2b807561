"""PostgreSQL's options: those that the installed libpq knows, which are also DBD::Pg's, and psycopg's own."""

import math
from typing import Any

from psycopg import pq

from awl.stores import values
from awl.stores.location import Location
from awl.stores.values import Reader, one_of, or_none, read_all, refusal, unreadable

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
