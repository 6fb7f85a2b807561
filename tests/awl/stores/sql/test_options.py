"""Options in a URL or DSN are obeyed, ignored with a warning, or refused by name."""

import re
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from awl.stores import StoreOptions, check_options
from awl.stores.errors import StoreError, StoreSettingError
from tests.support.databases import PASSWORD, Mariadb, Postgresql
from tests.support.process import call, free_port, need
from tests.support.sql import ANN, database_of, old_table, opened
from tests.support.stores import observe

LOGIN = {"db_user": "awl", "password": PASSWORD}


def count(url, **options):
    with opened(url, **options) as store:
        return observe(store, ANN, 1).messages


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("mysql://h/d?colour=secret", "colour"),
        ("mysql://h/d?ssl_ca=/no/secret", "ssl_ca"),
        (f"mysql://h/d?ssl_ca={__file__}", "ssl_ca"),
        ("mysql://h/d?ssl_cipher=secret", "ssl_cipher"),
        ("mysql://h/d?ssl_verify_cert=0&ssl_check_hostname=1", "ssl_check_hostname"),
        ("mysql://h/d?ssl_disabled=1&ssl_verify_cert=1", "ssl_verify_cert"),
        ("mysql://a,b/d", "one host"),
        ("DBI:mysql:d:h;mysql_ssl=maybe", "mysql_ssl"),
        ("DBI:mysql:d:h;mysql_ssl_optional=1;mysql_ssl_verify_server_cert=1", "mysql_ssl_optional"),
        ("DBI:MariaDB:d:h;mariadb_embedded_options=secret", "mariadb_embedded_options"),
        ("DBI:mysql:d:h:3306:secret", "port"),
        ("postgresql://h/d?colour=secret", "colour"),
        ("postgresql://h/d?sslmode=secret", "sslmode"),
        ("postgresql://h/d?sslmode=verify-ca&sslrootcert=/no/secret", "sslrootcert"),
        ("postgresql://h/d?sslmode=verify-full&sslcrl=/no/secret", "sslcrl"),
        ("postgresql://h/d?sslmode=require&sslmode=disable", "sslmode"),
        ("mysql://h/d?port=secret", "port"),
        ("postgresql://a,b/d?port=1,2,3", "port"),
        ("DBI:Pg:dbname=d;pg_server_prepare=1", "pg_server_prepare"),
        ("DBI:Pg:dbname=d;host=a,b;port=1,2,3", "port"),
    ],
)
def test_a_bad_option_is_refused_by_name_before_any_connection(url, name):
    with pytest.raises(StoreSettingError, match=name) as failure:
        check_options(StoreOptions(url))
    assert "secret" not in str(failure.value)


@pytest.mark.parametrize("command", [["serve"], ["show", "ann@example.com"]])
def test_a_bad_option_is_status_2_while_the_server_is_down(site, command):
    site.configure(store={"url": f"DBI:mysql:awl:127.0.0.1:{free_port()};mysql_colour=1"})
    assert "mysql_colour" in site.run(*command, status=2).err


@pytest.mark.parametrize(
    ("kind", "url", "warning"),
    [
        ("postgresql", "{url}?sslrootcert=/no/secret", "sslrootcert"),
        ("postgresql", "{url}?passfile=/no/secret", "passfile"),
        ("postgresql", "{url}?sslcert=/no/secret", "sslcert"),
        ("postgresql", "{url}?sslkey=/no/secret", "sslkey"),
        ("postgresql", "{url}?sslcrl=/no/secret", "sslcrl"),
        ("postgresql", "{url}?keepalives=2&keepalives_count=%2B3&requiressl=0", None),
        ("postgresql", "{url}?ssl_min_protocol_version=tlsv1.2&conninfo=application_name%3Dx", None),
        ("postgresql", "{url}?connect_timeout=-1", "connect_timeout"),
        ("postgresql", "{url}?sslsni=secret", "sslsni"),
        ("postgresql", "{url}?sslmode=disable&sslmode=prefer", "sslmode .* twice"),
        ("postgresql", "{url}?dbname=secret&dbname={name}", "dbname .* twice"),
        ("postgresql", "{url}?sslmode", "sslmode .* no value"),
        ("postgresql", "{url}?password=", "password .* no value"),
        ("postgresql", "{url}?application_name=a&secret", "an option .* no value"),
        ("postgresql", "DBI:Pg:db={name};host=127.0.0.1;port=1;port={port};application_name=a b=c", "port .* twice"),
        ("mysql", "{url}?read_default_file=/no/secret", "read_default_file"),
        ("mysql", "{url}?charset=gbk", "charset"),
        ("mysql", "{url}?charset=sjis&collation=sjis_bin", "collation"),
        ("mysql", "{url}?use_unicode=0", "use_unicode"),
        ("mysql", "{url}?max_allowed_packet=16M", "max_allowed_packet"),
        ("mysql", "{url}?autocommit=secret", "autocommit"),
        ("mysql", "{url}?read_timeout=1&read_timeout=20", "read_timeout .* twice"),
        ("mysql", "{url}?ssl", "ssl .* no value"),
        ("mysql", "{url}?db=secret&database={name}", "db .* ignored"),
        ("mysql", "{url}-secret?db={name}", "db .* in place of"),
        ("mysql", "{url}?db={name}", None),
        ("mysql", "{url}?ssl_disabled=true&ssl_ca=/no/secret", "ssl_ca .* turned off"),
        ("mysql", "DBI:mysql:{name}:127.0.0.1:1:{port}", "port .* twice"),
        ("sqlite", "DBI:SQLite:dbname={name};sqlite_see_if_its_a_number=1", "sqlite_see_if_its_a_number"),
        ("sqlite", "DBI:SQLite:dbname={name};dbname={name}-secret", "database .* ignored"),
        ("sqlite", "DBI:SQLite:{name};sqlite_unicode=0", "sqlite_unicode"),
        ("sqlite", "DBI:SQLite:{name};ReadOnly", "readonly .* no value"),
        ("sqlite", "{url}?nolock=1", "nolock"),
        ("sqlite", "{url}?mode=memory", "mode"),
        ("sqlite", "{url}?colour=secret", "colour"),
    ],
)
def test_a_url_that_1_0_took_reaches_the_same_list(request, new_store, kind, url, warning):
    plain = new_store(kind)["url"]
    assert count(plain) == 0
    if kind == "sqlite":
        url, login = url.format(url=plain, name=plain.removeprefix("sqlite:///")), {}
    else:
        login = LOGIN if url.startswith("DBI") else {}
        url = url.format(url=plain, name=plain.rpartition("/")[2], port=request.getfixturevalue(kind).port)
    with opened(url, **login) as store:
        assert observe(store, ANN, 1).messages == 1
        said = "\n".join(store.warnings)
    assert len(re.findall(warning, said)) == 1 if warning else not said
    assert "secret" not in said and PASSWORD not in said


def test_serve_logs_a_warning_and_check_names_it_also_before_the_store_is_there(site):
    site.configure(store={"url": f"DBI:SQLite:{site.folder}/list;sqlite_see_if_its_a_number=1"})
    assert site.run("check", "--no-postfix", status=1).out.count("sqlite_see_if_its_a_number") == 1
    serve = site.start()
    assert site.run("check", "--no-postfix").out.count("sqlite_see_if_its_a_number") == 1
    assert "sqlite_see_if_its_a_number" in serve.log


@pytest.fixture(scope="module")
def keys(module_folder):
    """Two authorities. The first signs the server's certificate, which is for 127.0.0.1, and a client's."""
    new = [need("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "subjectAltName=IP:127.0.0.1"]
    for name, more in {"ca": [], "other": [], "server": signed, "client": signed}.items():
        call(*new, "-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem", *more, cwd=module_folder)
        (module_folder / f"{name}.key").chmod(0o644)
    return module_folder


@pytest.fixture(scope="module")
def tls_mysql(keys):
    files = f"--ssl-ca={keys}/ca.pem", f"--ssl-cert={keys}/server.pem", f"--ssl-key={keys}/server.key"
    with Mariadb(keys / "mysql", *files) as server:
        server.sql("mysql", "ALTER USER awl@'127.0.0.1' REQUIRE SSL")
        server.sql("mysql", f"GRANT ALL ON *.* TO holder@'127.0.0.1' IDENTIFIED BY '{PASSWORD}' REQUIRE X509")
        yield server


@pytest.mark.parametrize(
    ("url", "failure"),
    [
        ("DBI:mysql:{db}:127.0.0.1:{port};mysql_ssl=1", None),
        ("DBI:mysql:{db}:127.0.0.1:{port};mysql_ssl=0", "Access denied"),
        ("DBI:mysql:{db}:127.0.0.1:{port};mysql_ssl=1;mysql_ssl_cipher=ECDHE+AESGCM:!aNULL", None),
        ("DBI:mysql:{db}:127.0.0.1:{port};mysql_ssl=1;mysql_ssl_ca_file={keys}/other.pem", "verify failed"),
        ("DBI:mysql:{db}:127.0.0.1:{port};mysql_ssl=1;mysql_ssl_verify_server_cert=1", "verify failed"),
        ("DBI:mysql:{db}:127.0.0.1:{port};mysql_ssl=1;mysql_read_default_file={keys}/my.cnf", "verify failed"),
        ("DBI:mysql:{db}:127.1:{port};mysql_ssl=1;mysql_ssl_ca_file={keys}/ca.pem", None),
        ("DBI:MariaDB:{db}:127.1:{port};mariadb_ssl_ca_file={keys}/ca.pem;mariadb_ssl_verify_server_cert=1", "match"),
        ("DBI:MariaDB:{db}:127.0.0.1:{port};mariadb_ssl_ca_file={keys}/ca.pem;mariadb_ssl_verify_server_cert=1", None),
        ("DBI:mysql:{db}:127.0.0.1:{port};user=holder;mysql_ssl=1", "Access denied"),
        (
            "DBI:mysql:{db}:127.0.0.1:{port};user=holder;mysql_ssl=1;"
            "mysql_ssl_client_cert={keys}/client.pem;mysql_ssl_client_key={keys}/client.key",
            None,
        ),
        ("mysql://127.0.0.1:{port}/{db}?ssl_ca={keys}/ca.pem&ssl_verify_cert=true&ssl_disabled=false", None),
        ("mysql://127.0.0.1:{port}/{db}?ssl_verify_cert=required", "verify failed"),
        ("mysql://127.1:{port}/{db}?ssl_ca={keys}/ca.pem", "match"),
        ("mysql://127.1:{port}/{db}?ssl_ca={keys}/ca.pem&ssl_check_hostname=false", None),
        ("mysql://127.1:{port}/{db}?ssl_ca={keys}/ca.pem&ssl_verify_identity=false", None),
        ("mysql://127.0.0.1:{port}/{db}?ssl_key={keys}/client.key", None),
        ("mysql://127.0.0.1:{port}/{db}?ssl_ca=/missing&ssl_verify_cert=false", None),
    ],
)
def test_mysql_over_tls(tls_mysql, keys, url, failure):
    """127.1 is the same loopback address under a name that the certificate lacks."""
    (keys / "my.cnf").write_text(f"[client]\nssl-ca = {keys}/other.pem\n")
    url = url.format(db=tls_mysql.empty_store().rpartition("/")[2], port=tls_mysql.port, keys=keys)
    login = {"password": PASSWORD} if "holder" in url else LOGIN
    if failure is None:
        assert count(url, **login) == 0
    else:
        with pytest.raises(StoreError, match=failure):
            count(url, **login)


@pytest.mark.parametrize("option", ["mysql_ssl=1", "mariadb_ssl=1", "mysql_ssl_ca_file={keys}/ca.pem"])
def test_tls_that_is_asked_for_is_required(mysql, keys, option):
    dsn = f"DBI:mysql:{mysql.empty_store().rpartition('/')[2]}:127.0.0.1:{mysql.port};"
    with pytest.raises(StoreError, match="TLS is required"):
        count(dsn + option.format(keys=keys), **LOGIN)
    assert count(dsn + "mysql_ssl=1;mysql_ssl_optional=1", **LOGIN) == 0


def test_mysqls_options_arrive_typed(request, new_store):
    database = database_of("mysql", request, new_store)
    typed = "connect_timeout=2.5&read_timeout=None&max_allowed_packet=100000&local_infile=false&compress=0"
    assert count(f"{database.url}?{typed}&autocommit=false&charset=utf8") == 0
    dsn = f"DBI:mysql:database={database.name};host=127.0.0.1;port={database.server.port};mysql_connect_timeout=5"
    assert count(f"{dsn};mysql_enable_utf8=1;mysql_init_command=UPDATE awl SET msgcount = 70", **LOGIN) == 70
    with pytest.raises(StoreError, match="timed out"):
        count(f"{dsn};mysql_read_timeout=0.2;mysql_init_command=DO sleep(2)", **LOGIN)


def test_localhost_in_a_dsn_is_the_unix_socket(request, new_store, monkeypatch, folder):
    database = database_of("mysql", request, new_store)
    name, port, path = database.name, database.server.port, f"{database.server.folder}/socket"
    database.sql(f"CREATE USER {name}@localhost IDENTIFIED BY 'pässword€'")
    database.sql(f"GRANT ALL ON {name}.* TO {name}@localhost")
    local = {"db_user": name, "password": "pässword€"}
    monkeypatch.delenv("MYSQL_UNIX_PORT", raising=False)
    (folder / "my.cnf").write_text(f"[client]\nsocket = {path}\n")
    assert count(f"DBI:mysql:{name}:localhost:{port};mysql_socket={path}", **local) == 0
    assert count(f"DBI:mysql:{name}:localhost:{port};mysql_read_default_file={folder}/my.cnf", **local) == 1
    assert count(f"DBI:mysql:{name}:localhost:{port}", **LOGIN) == 2  # another port than the usual socket's
    monkeypatch.setenv("MYSQL_UNIX_PORT", path)
    assert count(f"DBI:mysql:{name}:localhost:{port}", **local) == 3
    assert count(f"DBI:MariaDB:database={name};port={port}", **local) == 4
    assert count(f"DBI:mysql:{name}:localhost:{port}", **LOGIN) == 5  # a login that is good only over TCP
    with pytest.raises(StoreError, match="Access denied"):
        count(f"mysql://localhost:{port}/{name}", **local)


def test_postgresqls_options_arrive_typed(request, new_store):
    database = database_of("postgresql", request, new_store)
    name, port = database.name, database.server.port
    urls = [
        f"{database.url}?prepare_threshold=None&keepalives=true&connect_timeout=4.5&autocommit=false",
        f"{database.url}?prepare_threshold=0&sslmode=",
        f"postgresql:///{name}?host=127.0.0.1:{port}",
        f"postgresql:///?dbname={name}&host={database.server.folder}&port={port}",
        f'DBI:Pg:dbname="{name}" host=127.0.0.1 port={port};options=-c work_mem=1MB;sslmode=disable',
    ]
    assert [count(url, **LOGIN) for url in urls] == list(range(len(urls)))
    dsn = f"DBI:Pg:db={name};host=127.0.0.1;port={port}"
    with opened(f"{dsn};application_name='our; milter'", **LOGIN):
        assert ("our; milter",) in database.sql("SELECT application_name FROM pg_stat_activity")
    with pytest.raises(StoreError, match="SSL was required"):
        count(f"{dsn};sslmode=require", **LOGIN)


def test_of_several_postgresql_hosts_the_writable_one_is_found_also_after_a_failover(folder):
    with Postgresql(folder / "first") as first:
        name = first.empty_store().rpartition("/")[2]
        assert count(f"postgresql://127.0.0.1:{first.port}/{name}", **LOGIN) == 0
        first.stop()
        standby = Postgresql(folder / "standby")
        standby.port = free_port()
        call("cp", "-a", first.folder / "data", standby.folder)
        (standby.folder / "data/standby.signal").touch()
        first.start()
        with standby:
            ports = [free_port(), standby.port, first.port]
            url = f"postgresql://{','.join(f'127.0.0.1:{port}' for port in ports)}/{name}"
            dsn = f"DBI:Pg:dbname={name};host={','.join(['127.0.0.1'] * 3)};port={','.join(map(str, ports))}"
            assert count(dsn, **LOGIN) == 1
            with opened(url + "?target_session_attrs=any", **LOGIN) as store, pytest.raises(StoreError) as failure:
                store.probe()
            assert "read-only" in str(failure.value)
            with opened(url, **LOGIN) as store:
                assert observe(store, ANN, 1).messages == 2
                first.stop()
                standby.sql("postgres", "SELECT pg_promote()")
                assert observe(store, ANN, 1).messages == 1  # the standby was a copy, and followed nothing


def test_sqlites_options(folder):
    path = folder / "list"
    urls = [
        f"sqlite:///{path}?timeout=0.1",
        f"sqlite:///file:{path}?uri=true&mode=rwc",
        f"DBI:SQLite:{path};sqlite_unicode=1",
        f"DBI:SQLite:uri=file:{path}?mode=rw",
    ]
    assert [count(url) for url in urls] == [0, 1, 2, 3]
    for url in (f"sqlite:///{path}?mode=ro", f"DBI:SQLite:dbname={path};ReadOnly=1"):
        with opened(url) as store, pytest.raises(StoreError):
            assert store.find(ANN)[0].messages == 4
            store.probe()
    with closing(sqlite3.connect(path)) as holder:
        holder.execute("BEGIN IMMEDIATE")
        started = time.monotonic()
        with pytest.raises(StoreError, match="locked"):
            count(urls[0], timeout=60)
        assert time.monotonic() - started < 30


def test_an_sqlite_file_that_a_release_named_after_its_options_is_still_used(folder):
    with closing(sqlite3.connect(folder / "list")) as file, file:
        file.execute(old_table())
        file.execute("INSERT INTO awl VALUES ('GLOBAL', 'ann@example.com', '198.51', 7, 7)")
    shutil.move(folder / "list", folder / "list?timeout=5")
    assert count(f"sqlite:///{folder}/list?timeout=5") == 7
