from concurrent.futures import ThreadPoolExecutor

import pytest

from awl.stores import StoreOptions, open_store
from awl.stores.errors import MissingStoreError, StoreError
from tests.support.databases import PASSWORD
from tests.support.mail import fields
from tests.support.sql import ANN, database_of, old_table
from tests.support.stores import observe


@pytest.fixture(params=["sqlite", "postgresql", "mysql"])
def database(request, new_store):
    return database_of(request.param, request, new_store)


@pytest.mark.parametrize("count", ["count", "msgcount"])
@pytest.mark.parametrize("signedby", [False, True])
@pytest.mark.parametrize("last_hit", [False, True])
def test_an_existing_table_works_unchanged(database, count, signedby, last_hit):
    database.sql(old_table(count, signedby, last_hit))
    database.sql(
        f"INSERT INTO awl (username, email, ip, {count}, totscore) VALUES ('GLOBAL', 'ann@example.com', '198.51', 4, 2)"
    )
    columns = len(database.sql("SELECT * FROM awl")[0])
    with database.open() as store:
        assert (store.holds_signers, store.holds_dates) == (signedby, last_hit)
        assert observe(store, ANN, 1.5) == (4, 2)
        assert observe(store, ANN._replace(signer="example.com"), 0).messages == (0 if signedby else 5)
        for odd in ("\udce9" * 150 + "@example.com", "x" * 250 + "@example.com", "x'); DROP TABLE awl; --"):
            assert [observe(store, ANN._replace(address=odd), 1).messages for _ in "12"] == [0, 1]
    assert database.sql("SELECT sum(totscore) FROM awl WHERE email = 'ann@example.com'") == [(3.5,)]
    assert len(database.sql("SELECT * FROM awl")[0]) == columns


def test_myisam_loses_no_count(request, new_store):
    database = database_of("mysql", request, new_store)
    database.sql(old_table(signedby=True, engine="ENGINE=MyISAM CHARSET=latin1"))
    with database.open(timeout=30) as store, ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda _: observe(store, ANN, 1).messages, range(400))) == list(range(400))


def test_a_writer_that_takes_no_lock_loses_us_nothing(request, new_store):
    database = database_of("postgresql", request, new_store)
    with database.open() as store, ThreadPoolExecutor(2) as pool:
        observe(store, ANN, 1)
        ours = pool.submit(lambda: [observe(store, ANN, 1) for _ in range(300)])
        database.sql(
            "DO $$ BEGIN FOR i IN 1..900 LOOP UPDATE awl SET msgcount = msgcount + 1; COMMIT; END LOOP; END $$"
        )
        ours.result()
        assert store.find(ANN)[0].messages == 1201


@pytest.mark.parametrize("kind", ["postgresql", "mysql"])
def test_a_narrow_ip_column_is_reported_with_the_alter_that_mends_it(kind, request, new_store, site):
    database = database_of(kind, request, new_store)
    database.sql(old_table(ip=16))
    milter = site.configure(store={"url": database.url}, awl={"ipv6_mask_len": 64}).start()
    assert [site.send(fields(ip=f"2001:db8:1:{net}::1"))["count"] for net in (1, 2, 1)] == ["0", "0", "1"]
    database.sql(milter.wait_for_log("too narrow for IPv6").partition("Mend it with: ")[2].splitlines()[0])
    with database.open() as store:
        assert not store.warnings


@pytest.mark.parametrize("damage", ["msgcount = -3", "msgcount = 0", "totscore = NULL"])
def test_a_damaged_row_is_marked_and_starts_afresh(database, damage):
    database.sql(old_table("msgcount"))
    with database.open() as store:
        observe(store, ANN, 9)
        database.sql(f"UPDATE awl SET {damage}")
        assert [bool(entry.damage) for entry in store.entries()] == [True]
        assert [observe(store, ANN, 1) for _ in "12"] == [(0, 0), (1, 1)]


def test_our_table_dates_a_row_that_spamassassin_updates(database):
    with database.open() as store:
        observe(store, ANN, 1)
        database.sql("UPDATE awl SET last_hit = '2020-01-01 00:00:00'")
        assert store.find(ANN)[0].used < 1.6e9
        database.sql("UPDATE awl SET msgcount = 2")
        assert store.find(ANN)[0].used > 1.7e9


def test_tables_that_cannot_serve_are_named(database):
    database.sql("CREATE TABLE other (id int)")
    database.sql("CREATE TABLE loose (username text, email text, ip text, count int, totscore float)")
    for table, cause in (
        ("other", "lacks username"),
        ("loose", "needs a primary key"),
        ("a; DROP TABLE b", "table name"),
    ):
        with pytest.raises(StoreError, match=cause):
            database.open(table=table)
    with pytest.raises(MissingStoreError, match="no table awl"):
        open_store(StoreOptions(database.url))


@pytest.mark.parametrize("kind", ["postgresql", "mysql"])
def test_connections_come_back_after_a_restart(kind, request, new_store):
    with database_of(kind, request, new_store).open() as store:
        observe(store, ANN, 1)
        server = request.getfixturevalue(kind)
        server.stop()
        try:
            with pytest.raises(StoreError) as failure:
                observe(store, ANN, 1)
        finally:
            server.start()
        assert PASSWORD not in str(failure.value)
        assert observe(store, ANN, 1) == (1, 1)


@pytest.mark.parametrize(
    ("kind", "dsn"), [("postgresql", "DBI:Pg:dbname={};host=127.0.0.1;port={}"), ("mysql", "DBI:mysql:{}:127.0.0.1:{}")]
)
def test_spamassassins_dsn_with_a_password_from_a_file(kind, dsn, request, new_store, site):
    url = dsn.format(new_store(kind)["url"].rpartition("/")[2], request.getfixturevalue(kind).port)
    site.configure(
        store={"url": url, "db_user": "awl", "password_file": site.write("secret", f"{PASSWORD}\r\n".encode())}
    )
    site.run("block", "ann@example.com")
    assert "(100.0/1)" in site.run(url, program="sa-awl").out
    site.write("secret", b"wrong-horse")
    refused = site.run("show", "ann@example.com", status=1).err
    assert "password" in refused and "wrong-horse" not in refused
