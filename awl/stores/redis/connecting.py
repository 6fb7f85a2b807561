"""From a Redis URL to a client. An option is obeyed or refused, never dropped."""

import os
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


def _one_of(choices: dict[str, Any], text: str) -> Any:
    if text.lower() not in choices:
        raise ValueError(f"must be one of {', '.join(choices)}")
    return choices[text.lower()]


def _path(text: str) -> str | None:
    if text != "None" and not os.access(text, os.R_OK):
        raise ValueError(f"names {text}, which this user cannot read")
    return None if text == "None" else text


def _text(text: str) -> str | None:
    if not text:
        raise ValueError("is empty")
    return None if text == "None" else text


_TRUTHS = {**dict.fromkeys(("true", "yes", "on", "1"), True), **dict.fromkeys(("false", "no", "off", "0"), False)}
_VERSIONS = {"1.2": ssl.TLSVersion.TLSv1_2, "1.3": ssl.TLSVersion.TLSv1_3}
_VERSIONS |= {name: value for value in tuple(_VERSIONS.values()) for name in (value.name.lower(), str(value.value))}
_TLS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile"), _path),
    **dict.fromkeys(("ssl_ca_data", "ssl_password", "ssl_ciphers", "ssl_ocsp_expected_cert"), _text),
    **dict.fromkeys(
        ("ssl_check_hostname", "ssl_validate_ocsp", "ssl_validate_ocsp_stapled"), partial(_one_of, _TRUTHS)
    ),
    "ssl_cert_reqs": partial(_one_of, {name: name for name in ("required", "optional", "none")}),
    "ssl_min_version": partial(_one_of, _VERSIONS),
}


_NEEDS = {
    "ssl_keyfile": "ssl_certfile",
    "ssl_password": "ssl_certfile",
    "ssl_ocsp_expected_cert": "ssl_validate_ocsp_stapled",
}


def connector(location: Location, options: StoreOptions) -> Callable[[], Any]:
    """What makes the client. Raises StoreSettingError, and touches no server."""
    base, _, way = location.scheme.partition("+")
    way, query = "unix" if base == "unix" else way, dict(location.query)
    try:
        place, number = _database(location, way, query.pop("db", None))
        login = {name: query.pop(f"sentinel_{name}", None) for name in ("username", "password") if way == "sentinel"}
        settings = _tls(query, base == "rediss", way)
    except ValueError as error:
        raise StoreSettingError(f"{location}: {error}") from None
    settings |= {"protocol": 2, "retry": Retry(NoBackoff(), 0)}  # a write that timed out may have been made
    ours = settings | _timeouts(options.timeout)
    ours |= {"username": location.user or None, "password": location.password or None}
    port = 26379 if way == "sentinel" else 6379
    hosts = [(host or "localhost", given or port) for host, given in location.hosts or [("", None)]]
    if way == "unix":
        return partial(redis.Redis, unix_socket_path=f"/{place}", db=number, **ours)
    if way == "sentinel":
        # Silent sentinels must leave time to ask the next, and then the master.
        theirs = settings | login | _timeouts(options.timeout / (len(hosts) + 1))
        return lambda: Sentinel(hosts, sentinel_kwargs=theirs).master_for(place, db=number, **ours)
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
    place, number = "", location.database
    if way == "unix":
        place, number = number, ""
        if location.hosts or not place:
            raise ValueError("a socket's path follows three slashes, as in redis+unix:///run/redis/redis.sock")
    elif way == "sentinel":
        place, _, number = number.partition("/")
        if not place:
            raise ValueError("name the master, as in redis+sentinel://HOST,HOST/NAME")
    if number and option not in (None, number):
        raise ValueError("it names two databases")
    if not (number := number or option or "0").isdecimal():
        raise ValueError("a Redis database must be a number, as in redis://HOST/0")
    if way == "cluster" and int(number):
        raise ValueError("a cluster has only database 0; keep lists apart with the table setting")
    return place, int(number)


def _tls(query: dict[str, str], wanted: bool, way: str) -> dict[str, Any]:
    settings: dict[str, Any] = {"ssl": True} if wanted else {}
    for name, text in query.items():
        if name not in _TLS:
            raise ValueError(f"unknown option {name!r}; there are db, {', '.join(_TLS)}")
        if not wanted:
            cure = "a socket has no TLS" if way == "unix" else "for TLS, start the URL with rediss"
            raise ValueError(f"{name} would be ignored, and the connection be in clear; {cure}")
        if way == "cluster" and name not in REDIS_ALLOWED_KEYS:
            raise ValueError(f"redis-py would ignore {name} on a cluster")
        try:
            settings[name] = _TLS[name](text)
        except ValueError as error:
            raise ValueError(f"{name} {error}") from None
    _check_together(settings)
    return settings


def _check_together(tls: dict[str, Any]) -> None:
    ocsp = tls.get("ssl_validate_ocsp") or tls.get("ssl_validate_ocsp_stapled")
    if tls.get("ssl_cert_reqs") == "none" and tls.get("ssl_check_hostname"):
        raise ValueError("ssl_check_hostname cannot be obeyed with ssl_cert_reqs=none")
    for name, needs in _NEEDS.items():
        if tls.get(name) and not tls.get(needs):
            raise ValueError(f"{name} needs {needs}")
    if not (tls.get("ssl_ca_data") or "").isascii():
        raise ValueError("ssl_ca_data must be certificates in PEM")
    if ocsp and not all(map(find_spec, ("OpenSSL", "cryptography", "requests"))):
        raise ValueError("OCSP needs the Python packages pyOpenSSL, cryptography and requests")
