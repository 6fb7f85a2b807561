"""PostgreSQL's options: those that the installed libpq knows, which are also DBD::Pg's, and psycopg's own."""

import math
from typing import Any

from psycopg import pq

from awl.stores.location import Location
from awl.stores.sql.options import values
from awl.stores.sql.options.values import Reader, one_of, or_none, read_all, refusal

_TLS_VERSIONS = one_of("TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3")
_NUMBERS = ("keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout")
_TYPED: dict[str, Reader] = {
    **dict.fromkeys(_NUMBERS, or_none(values.whole)),
    **dict.fromkeys(("keepalives", "sslsni", "sslcompression"), lambda text: int(values.boolean(text))),
    **dict.fromkeys(("sslcert", "sslcrl", "sslcrldir", "passfile"), or_none(values.path)),
    **dict.fromkeys(("gssencmode", "channel_binding"), one_of("disable", "prefer", "require")),
    **dict.fromkeys(("ssl_min_protocol_version", "ssl_max_protocol_version"), _TLS_VERSIONS),
    "connect_timeout": or_none(lambda text: math.ceil(values.seconds(text))),
    "sslkey": or_none(lambda text: text if ":" in text else values.path(text)),  # ENGINE:KEY
    "sslrootcert": or_none(lambda text: text if text == "system" else values.path(text)),
    "sslmode": one_of("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslcertmode": one_of("disable", "allow", "require"),
    "sslnegotiation": one_of("postgres", "direct"),
    "load_balance_hosts": one_of("disable", "random"),
    "target_session_attrs": one_of("any", "read-write", "read-only", "primary", "standby", "prefer-standby"),
    "port": lambda text: ",".join(part and str(values.port(part)) for part in text.split(",")),
}
_PSYCOPG: dict[str, Reader] = {
    "prepare_threshold": or_none(values.whole),
    "autocommit": values.boolean,  # either way, each write is in a transaction of ours
}


def read_options(location: Location) -> dict[str, Any]:
    """The arguments of `psycopg.connect`."""
    known = [option.keyword.decode() for option in pq.Conninfo.get_defaults()]
    readers = {name: _TYPED.get(name, str) for name in known} | _PSYCOPG
    place = {
        "host": ",".join(host for host, _ in location.hosts),
        "port": ",".join(str(port or "") for _, port in location.hosts),
        "dbname": location.database,
        "user": location.user,
        "password": location.password,
    }
    given = {name: value for name, value in place.items() if value and (name != "port" or value.strip(","))}
    given |= read_all(location.query, readers, "PostgreSQL")
    hosts = (given.get("host") or given.get("hostaddr", "")).split(",")
    if any(host.count(":") == 1 and not host.startswith("/") for host in hosts):  # SQLAlchemy's ?host=NAME:PORT
        names, _, ports = zip(*(host.partition(":") for host in hosts), strict=True)
        given |= {"host": ",".join(names)} | read_all([("port", ",".join(ports))], readers, "PostgreSQL")
    if len(given.get("port", "").split(",")) not in (1, len(hosts)):
        raise refusal("port", "must give one port, or one for each host")
    if len(hosts) > 1:
        given.setdefault("target_session_attrs", "read-write")
    return given
