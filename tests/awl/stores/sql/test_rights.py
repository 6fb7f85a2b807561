"""Logins with few rights, servers that only read, and the SQL that is shipped."""

import sqlite3
import time
from contextlib import closing

import pytest

from awl.history import SITE
from awl.records import Record, record_key
from awl.stores.base import Update
from awl.stores.errors import StoreError
from tests.support.databases import Mariadb
from tests.support.mail import fields
from tests.support.process import call, need, snippet, wait_for
from tests.support.relay import Relay
from tests.support.sql import ANN, database_of, new_login, old_table, opened
from tests.support.stores import observe

RIGHTS = ("SELECT", "INSERT", "UPDATE", "DELETE")
ALL = ", ".join(RIGHTS)
REPORT = Record(record_key(SITE, ANN.address, "crowd:1"), 1.0, 1.0, 1e9)
PLAIN = Update(reads=[REPORT.key], slot=ANN, score=1)
WITH_RECORDS = Update(adds=[REPORT], slot=ANN, score=1)


@pytest.fixture(params=["postgresql", "mysql"])
def database(request, new_store):
    return database_of(request.param, request, new_store)


def make_tables(database):
    with database.open() as store:
        store.merge([REPORT])


def works(attempt):
    try:
        attempt()
    except StoreError:
        return False
    return True


def outcomes(store):
    """Of the probe and of a message, without records and with them."""
    return [
        (works(store.probe), works(lambda: store.update(PLAIN))),
        (works(lambda: store.probe(records=True)), works(lambda: store.update(WITH_RECORDS))),
    ]


@pytest.mark.parametrize("kind", ["postgresql", "mysql", "myisam"])
@pytest.mark.parametrize("right", RIGHTS)
def test_the_probe_misses_each_right_to_the_entries(kind, right, request, new_store):
    database = database_of(kind.replace("myisam", "mysql"), request, new_store)
    database.sql(old_table(engine="ENGINE=MyISAM CHARSET=latin1" * (kind == "myisam")))
    login, url = new_login(database)
    database.sql(f"GRANT {ALL} ON awl TO {login}")
    with opened(url) as store:
        store.probe()
        assert database.sql("SELECT * FROM awl") == []
        observe(store, ANN._replace(base="none"), 1)  # so that the next message needs DELETE too
        database.sql(f"REVOKE {right} ON awl FROM {login}")
        assert outcomes(store)[0] == (False, False)
        database.sql(f"GRANT {right} ON awl TO {login}")
        assert outcomes(store)[0] == (True, True)


@pytest.mark.parametrize("right", RIGHTS)
def test_the_probe_misses_a_right_to_the_records_when_a_message_would(database, right):
    make_tables(database)
    login, url = new_login(database)
    for table in ("awl", "awl_records_v1"):
        database.sql(f"GRANT {ALL} ON {table} TO {login}")
    with opened(url) as store:
        store.probe(records=True)
        assert store.size() == (0, 1, True)
        database.sql(f"REVOKE {right} ON awl_records_v1 FROM {login}")
        assert outcomes(store) == [(True, True), (right == "DELETE",) * 2]


def test_the_probe_fails_where_the_database_only_reads(database):
    make_tables(database)
    login, url = new_login(database)
    for table in ("awl", "awl_records_v1"):
        database.sql(f"GRANT {ALL} ON {table} TO {login}")
    switches = {
        "postgresql": [f"ALTER DATABASE {database.name} SET default_transaction_read_only = {{}}"],
        "mysql": ["SET GLOBAL read_only = {}", "SET GLOBAL tx_read_only = {}"],
    }
    for switch in switches[database.kind]:
        admin = "postgres" if database.kind == "postgresql" else "mysql"
        database.server.sql(admin, switch.format("on"))
        try:
            store = opened(url).thing
            assert outcomes(store) == [(False, False)] * 2
        finally:
            database.server.sql(admin, switch.format("off"))
        with closing(store):
            assert outcomes(store) == [(True, True)] * 2


@pytest.mark.parametrize("kind", ["sqlite", "postgresql", "mysql"])
def test_the_probe_fails_on_a_table_that_refuses_our_rows(kind, request, new_store):
    database = database_of(kind, request, new_store)
    database.sql(old_table().replace("PRIMARY KEY", "tenant int NOT NULL, PRIMARY KEY"))
    with database.open() as store:
        assert outcomes(store) == [(False, False)] * 2


@pytest.mark.parametrize("table_is_there", [False, True])
def test_spamassassins_login_judges_at_full_speed_and_notices_our_table(database, table_is_there):
    database.sql(old_table())
    if table_is_there:
        make_tables(database)
    login, url = new_login(database)
    database.sql(f"GRANT {ALL} ON awl TO {login}")
    with closing(Relay(database.server.port)) as relay, opened(relay.before(url)) as store:
        assert outcomes(store) == [(True, True), (False, False)]
        with pytest.raises(StoreError, match=f"awl_records_v1.*conf/sql/{database.kind}.sql"):
            store.probe(records=True)
        assert bool(store.warnings) == (table_is_there or database.kind == "mysql")
        store.update(PLAIN)  # on a new connection, after that failure
        started = time.monotonic()
        trips = relay.during(lambda: [store.update(PLAIN) for _ in range(100)])
        assert len(trips) <= 100 + 2 * (1 + time.monotonic() - started)
        make_tables(database)
        database.sql(f"GRANT SELECT ON awl_records_v1 TO {login}")
        assert wait_for(lambda: store.update(PLAIN).records, "the report", 5) == {REPORT.key: REPORT}


def test_no_command_takes_records_that_it_may_not_read_for_none(database, site):
    make_tables(database)
    login, url = new_login(database)
    database.sql(f"GRANT {ALL} ON awl TO {login}")
    site.configure(store={"url": url})
    commands = {
        ("block", "ann@example.com"): 0,
        ("show", "ann@example.com"): 0,
        ("forget", "cy@example.com"): 0,
        ("expire", "--days", 9): int(database.kind == "postgresql"),
        ("forget", "--reports-by", "bo"): 1,
        ("stats",): 1,
        ("copy", url, "backup"): 1,
    }
    for command, status in commands.items():
        assert "may not read the table awl_records_v1" in site.run(*command, status=status).err, command
    assert not (site.folder / "backup").exists()
    assert "Copied 1 entry" in site.run("copy", "--skip-records", url, "backup").out


def test_every_command_works_under_statement_based_replication(site, folder):
    with Mariadb(folder / "logged", "--log-bin=binlog", "--binlog-format=STATEMENT", "--server-id=1") as server:
        url = server.empty_store()
        site.configure(store={"url": url}, awl={"model": "reputation"}).replay("--learn", site.write("1.eml", fields()))
        site.run("block", "cy@example.com")
        site.run("learn", "--by", "bo", "--spam", "1.eml")
        site.run("copy", url, "backup")
        assert "Removed 0 of 1 entry, and" in site.run("expire", "--days", 0).out
        site.run("copy", "--replace", "backup", url)
        assert "Reported as spam by bo" in site.run("show", "ann@example.com").out


def test_a_table_of_records_that_is_dropped_costs_no_message(database):
    with database.open() as store:
        for count, update in enumerate((WITH_RECORDS, WITH_RECORDS, PLAIN)):
            assert sum(entry.messages for entry in store.update(update).entries) == count
            database.sql("DROP TABLE IF EXISTS awl_records_v1")


def run_shipped_sql(database, login):
    if database.kind == "mysql":
        client = [need("mariadb"), "--no-defaults", f"--socket={database.server.folder}/socket", "-uroot"]
        call(*client, database.name, input=snippet("sql/mysql.sql", {"'awl_milter'@'localhost'": login}))
    else:
        client = [need("psql"), "-X", "-v", "ON_ERROR_STOP=1", "-Uawl"]
        place = ["-h", database.server.folder, "-p", database.server.port, database.name]
        call(*client, *place, input=snippet("sql/postgresql.sql", {"awl_milter": login}))


def test_the_shipped_sql_makes_the_tables_that_we_would(database, request, new_store):
    ours = database_of(database.kind, request, new_store)
    make_tables(ours)
    run_shipped_sql(database, new_login(database)[0])
    descriptions = {
        "mysql": ["SHOW CREATE TABLE awl", "SHOW CREATE TABLE awl_records_v1"],
        "postgresql": [
            "SELECT table_name, column_name, data_type, character_maximum_length, is_nullable, column_default "
            "FROM information_schema.columns WHERE table_schema = 'public' ORDER BY 1, ordinal_position",
            "SELECT indexdef FROM pg_indexes WHERE schemaname = 'public' ORDER BY 1",
            "SELECT pg_get_triggerdef(t.oid), prosrc FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid",
        ],
    }
    for query in descriptions[database.kind]:
        assert database.sql(query) == ours.sql(query) != []


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_the_shipped_rights_are_enough_for_the_commands(database, site, model):
    if model == "awl":
        database.sql(old_table(signedby=True, last_hit=True))
    login, url = new_login(database)
    for _ in "12":
        run_shipped_sql(database, login)
    milter = site.configure(store={"url": url}, awl={"model": model, "count_once": "yes"}).start()
    assert [site.send(fields())["count"] for _ in "12"] == ["0", "1"]
    site.run("learn", "--spam", site.write("spam.eml", fields()))
    site.run("block", "cy@example.com")
    assert "cy@example.com" in site.run("show", "cy@example.com").out
    site.run("copy", url, "backup")
    site.run("forget", "cy@example.com")
    site.run("copy", "backup", url)
    milter.stop()
    assert "Removed" in site.run("expire", "--days", "0").out
    assert "denied" not in milter.log
    done = site.run("expire", "--days", "0", "--compact", status=int(database.kind == "postgresql"))
    if database.kind == "postgresql":
        assert "Compacted" not in done.out
        assert "VACUUM FULL awl;" in done.err and "VACUUM FULL awl_records_v1;" in done.err


def test_compact_names_only_the_table_that_postgresql_skipped(request, new_store):
    database = database_of("postgresql", request, new_store)
    make_tables(database)
    login, url = new_login(database)
    database.sql(f"GRANT {ALL} ON awl TO {login}")
    with database.server.connect(database.name) as admin:
        admin.execute(f"ALTER TABLE awl_records_v1 OWNER TO {login}")
        admin.execute(f"ALTER ROLE {login} SET client_min_messages = error")
    with opened(url) as store, pytest.raises(StoreError, match="did not compact awl,") as failure:
        store.compact()
    assert "records" not in str(failure.value)


def test_compact_fails_where_optimize_answers_with_an_error(request, new_store):
    database = database_of("mysql", request, new_store)
    with database.open() as store:
        database.sql("DROP TABLE awl")
        with pytest.raises(StoreError, match=r"did not compact awl: .*doesn't exist"):
            store.compact()


def test_the_probe_leaves_nothing_in_sqlite(folder):
    with opened(f"sqlite:///{folder}/list") as store:
        store.probe(records=True)
    with closing(sqlite3.connect(folder / "list")) as file:
        assert [file.execute(f"SELECT * FROM {table}").fetchall() for table in ("awl", "awl_records_v1")] == [[], []]
