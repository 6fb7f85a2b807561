"""All that differs between the three databases: connecting, locking, times and upserts.

A database's module imports its driver, so it is loaded only when it is wanted.
"""

from awl.stores.location import Location, StoreOptions
from awl.stores.sql.dialects.base import Dialect


def dialect_for(location: Location, options: StoreOptions) -> Dialect:
    """Raises StoreSettingError for a bad option in the URL. It does not touch the store."""
    if location.kind == "postgresql":
        from awl.stores.sql.dialects.postgresql import Postgresql

        return Postgresql(location, options)
    if location.kind == "mysql":
        from awl.stores.sql.dialects.mysql import Mysql

        return Mysql(location, options)
    from awl.stores.sql.dialects.sqlite import Sqlite

    return Sqlite(location, options)
