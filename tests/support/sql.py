"""SQL databases as tests want them: empty, with one of SpamAssassin's tables, or for a login with few rights."""

import sqlite3
from contextlib import closing
from types import SimpleNamespace

from awl.history import SITE, EntrySlot
from awl.stores import StoreOptions, open_store
from tests.support.databases import PASSWORD

ANN = EntrySlot(SITE, "ann@example.com", "198.51")


def opened(url, **options):
    return closing(open_store(StoreOptions(url, **options), create=True))


def database_of(kind, request, new_store):
    url = new_store(kind)["url"]

    def sqlite(statement):
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as connection, connection:
            return connection.execute(statement).fetchall()

    run = sqlite if kind == "sqlite" else lambda statement: request.getfixturevalue(kind).sql(url, statement)
    server = None if kind == "sqlite" else request.getfixturevalue(kind)
    name = url.rpartition("/")[2]
    return SimpleNamespace(kind=kind, url=url, name=name, server=server, sql=run, open=lambda **o: opened(url, **o))


def old_table(count="count", signedby=False, last_hit=False, engine="", ip=40):
    return (
        "CREATE TABLE awl (username varchar(100) NOT NULL default '', email varchar(200) NOT NULL default '', "
        f"ip varchar({ip}) NOT NULL default '', {count} int default 0, totscore float default 0, "
        + "signedby varchar(255) NOT NULL default '', " * signedby
        + "last_hit timestamp NOT NULL default CURRENT_TIMESTAMP, " * last_hit
        + f"PRIMARY KEY (username, email, {'signedby, ' * signedby}ip)) {engine}"
    )


def new_login(database):
    """One with no rights, as a GRANT names it, and its URL."""
    name = f"login_{database.name}"
    if database.kind == "mysql":
        login = f"'{name}'@'127.0.0.1'"
        database.sql(f"CREATE USER {login} IDENTIFIED BY '{PASSWORD}'")
    else:
        login = name
        database.server.sql("postgres", f"CREATE USER {login} PASSWORD '{PASSWORD}'")
        database.sql("REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    return login, database.url.replace("//awl:", f"//{name}:")
