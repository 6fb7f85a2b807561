"""Where history is kept: the contract in `base`, then a module or folder for each store.

They import only the nouns. A driver is imported only when its store is opened.
"""

import importlib

from awl.stores.base import Store
from awl.stores.checker import CustomStore, load_factory
from awl.stores.errors import StoreError, import_driver
from awl.stores.location import Location, StoreOptions, locate
from awl.stores.txrep import holds_txrep

_DRIVERS = {"postgresql": "psycopg", "mysql": "pymysql", "redis": "redis"}


def check_options(options: StoreOptions) -> Location:
    """Raise StoreSettingError for what is wrong whatever state the store is in. The result has all its warnings."""
    location = locate(options)
    if location.kind in _DRIVERS:
        import_driver(_DRIVERS[location.kind], location.kind)
        if location.kind == "redis":
            importlib.import_module("awl.stores.redis.connecting").connector(location, options)
    elif location.kind == "file" and options.format == "berkeley":
        import_driver("berkeleydb.db", "berkeley")
    elif location.kind == "custom":
        load_factory(location.database)
    if location.is_sql:
        importlib.import_module("awl.stores.sql.store")  # slow to load, which is no failure of the store
        from awl.stores.sql.connections import dialect_for

        dialect_for(location, options)
    return location


def open_store(options: StoreOptions, *, create: bool = False, or_txrep: bool = False) -> Store:
    """Without `create`, a file or table that is not there raises MissingStoreError.

    TxRep's data is refused, unless it is only to be read: then say `or_txrep`.
    """
    location = check_options(options)
    warnings = tuple(location.warnings)  # the store reads the options again
    store = _open(location, options, create)
    store.warnings = (*warnings, *store.warnings)
    try:
        if not or_txrep and holds_txrep(store):
            raise StoreError(
                f"{store.name}: this is TxRep's data, not an auto-welcomelist, and using it would damage it. "
                "awl-milter copy brings its senders' history over to a new list"
            )
    except StoreError:
        store.close()
        raise
    return store


def _open(location: Location, options: StoreOptions, create: bool) -> Store:
    if location.kind == "file":
        from awl.stores.dbm import open_dbm

        return open_dbm(location.database, options, create)
    if location.kind == "redis":
        from awl.stores.redis.store import RedisStore

        return RedisStore(location, options)
    if location.kind == "custom":
        return CustomStore.from_factory(location.database)
    from awl.stores.sql.store import SqlStore

    return SqlStore(location, options, create)
