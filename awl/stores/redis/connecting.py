"""From a Redis URL to a client. An option is obeyed, refused, or ignored with a warning."""

import ssl
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.cluster import REDIS_ALLOWED_KEYS, ClusterNode, RedisCluster
from redis.retry import Retry
from redis.sentinel import Sentinel

from awl.stores.errors import StoreSettingError
from awl.stores.location import Location, StoreOptions
from awl.stores.values import Reader, about, boolean, is_off, one_of, or_none, path, read_all, refusal, unreadable

_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}
_VERSIONS |= {name: value for value in tuple(_VERSIONS.values()) for name in (value.name, str(value.value))}
_FILES = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")
_TLS: dict[str, Reader] = {
    **dict.fromkeys(_FILES, path),
    **dict.fromkeys(("ssl_ca_data", "ssl_password", "ssl_ciphers", "ssl_ocsp_expected_cert"), or_none(str)),
    **dict.fromkeys(("ssl_validate_ocsp", "ssl_validate_ocsp_stapled"), or_none(boolean)),
    "ssl_check_hostname": lambda text: text.lower() in ("none", "null") or not is_off(text),
    "ssl_cert_reqs": one_of("required", "optional", "none"),
    "ssl_min_version": or_none(lambda text: _VERSIONS[one_of(*_VERSIONS)(text)]),
}
_NEEDS = {"ssl_keyfile": "ssl_certfile", "ssl_ocsp_expected_cert": "ssl_validate_ocsp_stapled"}


def connector(location: Location, options: StoreOptions) -> Callable[[], Any]:
    """What makes the client. Raises StoreSettingError, and touches no server."""
    base, _, way = location.scheme.partition("+")
    way, query = "unix" if base == "unix" else way, dict(location.query)
    try:
        target, number = _database(location, way, query.pop("db") if query.get("db") else None)
    except ValueError as error:
        raise StoreSettingError(f"{location}: {error}") from None
    login = {name: query.pop(f"sentinel_{name}", None) for name in ("username", "password") if way == "sentinel"}
    settings = _tls(query, base == "rediss", way, location.warnings)
    settings |= {"protocol": 2, "retry": Retry(NoBackoff(), 0)}  # a write that timed out may have been made
    ours = settings | _timeouts(options.timeout)
    ours |= {"username": location.user or None, "password": location.password or None}
    port = 26379 if way == "sentinel" else 6379
    hosts = [(host or "localhost", given or port) for host, given in location.hosts or [("", None)]]
    if way == "unix":
        return partial(redis.Redis, unix_socket_path=f"/{target}", db=number, **ours)
    if way == "sentinel":
        # Silent sentinels must leave time to ask the next, and then the master.
        theirs = settings | login | _timeouts(options.timeout / (len(hosts) + 1))
        return lambda: Sentinel(hosts, sentinel_kwargs=theirs).master_for(target, db=number, **ours)
    if way == "cluster":
        return lambda: RedisCluster(
            startup_nodes=[ClusterNode(*host) for host in hosts],  # type: ignore[no-untyped-call]
            require_full_coverage=False,
            dynamic_startup_nodes=False,
            **ours,
        )
    return partial(redis.Redis, *hosts[0], db=number, **ours)


def _timeouts(seconds: float) -> dict[str, Any]:
    return {"socket_timeout": seconds, "socket_connect_timeout": seconds}


def _database(location: Location, way: str, option: str | None) -> tuple[str, int]:
    """The socket or the master's name, and the database's number."""
    target, number = "", location.database
    if way == "unix":
        target, number = number, ""
        if location.hosts or not target:
            raise ValueError("a socket's path follows three slashes, as in redis+unix:///run/redis/redis.sock")
    elif way == "sentinel":
        target, _, number = number.partition("/")
        if not target:
            raise ValueError("name the master, as in redis+sentinel://HOST,HOST/NAME")
    if number and option not in (None, number):
        raise ValueError("it names two databases")
    if not (number := number or option or "0").isdecimal():
        raise ValueError("a Redis database must be a number, as in redis://HOST/0")
    if way == "cluster" and int(number):
        location.warnings.append("a cluster has only database 0, which is used; the table setting keeps lists apart")
    return target, int(number)


def _tls(query: dict[str, str], wanted: bool, way: str, warnings: list[str]) -> dict[str, Any]:
    if checks := query.get("ssl_cert_reqs"):  # also as Python's ssl module spells it
        query["ssl_cert_reqs"] = checks.lower().removeprefix("ssl.").removeprefix("cert_")
    for name, text in list(query.items()):
        if not text or not name.startswith("ssl_") or (wanted and (way != "cluster" or name in REDIS_ALLOWED_KEYS)):
            continue
        clear = "a socket has no TLS" if way == "unix" else "for TLS, start the URL with rediss"
        why = "redis-py does not take it for a cluster" if wanted else f"the connection is in clear; {clear}"
        if not is_off(query.pop(name)):
            raise refusal(name, f"cannot be obeyed: {why}")
        warnings.append(about(name, f"is ignored: {why}"))
    tls = read_all(query.items(), _TLS, warnings)
    unreadable(tls, _FILES, warnings)
    if tls.get("ssl_cert_reqs") == "none" and tls.get("ssl_check_hostname"):
        raise refusal("ssl_check_hostname", "cannot be obeyed with ssl_cert_reqs=none")
    for name, needs in _NEEDS.items():
        if tls.get(name) and not tls.get(needs):
            raise refusal(name, f"needs {needs}")
    if tls.get("ssl_password") and not tls.get("ssl_certfile"):
        warnings.append(about("ssl_password", "is ignored without ssl_certfile"))
    if not (tls.get("ssl_ca_data") or "").isascii():
        raise refusal("ssl_ca_data", "must be certificates in PEM")
    for name in filter(tls.get, ("ssl_validate_ocsp", "ssl_validate_ocsp_stapled")):
        if not all(map(find_spec, ("OpenSSL", "cryptography", "requests"))):
            raise refusal(name, "needs the Python packages pyOpenSSL, cryptography and requests")
    return {"ssl": True, **tls} if wanted else {}
