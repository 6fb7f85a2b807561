"""SQLite's options, as SQLAlchemy and DBD::SQLite spell them."""

from urllib.parse import urlencode

from awl.stores.location import Location, StoreOptions
from awl.stores.sql.options.values import Reader, always, boolean, one_of, read_all, seconds

_READERS: dict[str, Reader] = {
    "timeout": seconds,
    "mode": one_of("ro", "rw", "rwc"),
    "readonly": boolean,
    "vfs": str,
    "cache": one_of("private"),
    **dict.fromkeys(("uri", "sqlite_unicode", "sqlite_use_immediate_transaction"), always(True)),
    **dict.fromkeys(("check_same_thread", "immutable", "nolock"), always(False)),
}


def read_options(location: Location, options: StoreOptions) -> tuple[float, str]:
    """How long to wait for a lock, and the query of the file's URI."""
    given = read_all(location.query, _READERS, "SQLite")
    query: dict[str, str] = {name: given[name] for name in ("vfs", "cache") if name in given}
    query["mode"] = "ro" if given.get("mode") == "ro" or given.get("readonly") else "rw"
    return given.get("timeout", options.timeout), urlencode(query)
