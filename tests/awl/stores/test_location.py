import pytest

from awl.stores.errors import StoreSettingError, import_driver
from awl.stores.location import StoreOptions, locate


@pytest.mark.parametrize(
    ("url", "kind", "name", "password"),
    [
        ("/var/lib/list", "file", "/var/lib/list", ""),
        ("sqlite:///list.db", "sqlite", "list.db", ""),
        ("sqlite:////var/list.db", "sqlite", "/var/list.db", ""),
        ("DBI:SQLite:dbname=/var/list.db", "sqlite", "/var/list.db", ""),
        ("dbi:mysql:sa:localhost", "mysql", "mysql://localhost/sa", ""),
        ("DBI:mysql:database=sa;host=db.example;port=3307", "mysql", "mysql://db.example:3307/sa", ""),
        ("DBI:MariaDB:sa;mysql_socket=/run/s", "mysql", "mysql:///sa", ""),
        ("DBI:Pg:dbname=sa;host=db.example;user=u;password=p:q", "postgresql", "postgresql://u@db.example/sa", "p:q"),
        ("DBI:Pg:dbname=sa;password=p q=r host=h", "postgresql", "postgresql://h/sa", "p q=r"),
        ("DBI:SQLite:a=b;c=d", "sqlite", "a=b", ""),
        ("postgresql://u:p%40x@db.example/sa?sslmode=require", "postgresql", "postgresql://u@db.example/sa", "p@x"),
        ("postgres://u:50%/@#?@db.example/sa", "postgresql", "postgres://u@db.example/sa", "50%/@#?"),
        ("postgresql:///sa?user=u&password=a@b", "postgresql", "postgresql://u@/sa", "a@b"),
        ("postgresql://h?sslmode=require&user=u&password=a@b", "postgresql", "postgresql://u@h/", "a@b"),
        ("redis+unix://u:pw@/run/redis.sock?db=1", "redis", "redis+unix://u@/run/redis.sock", "pw"),
        ("redis+sentinel://pw@a,b:2/m?sentinel_password=x@y", "redis", "redis+sentinel://a,b:2/m", "pw"),
        ("redis://pw@h/0", "redis", "redis://h/0", "pw"),
        ("redis+cluster://:pw@a.example:1,b.example:2", "redis", "redis+cluster://a.example:1,b.example:2/", "pw"),
    ],
)
def test_spellings(url, kind, name, password):
    location = locate(StoreOptions(url))
    assert (location.kind, str(location), location.password) == (kind, name, password)


@pytest.mark.parametrize(
    "url",
    [
        "oracle://u:secret@h/d",
        "mysql://u:secret@h:port/d",
        "mysql:/u:secret@h",
        "sqlite://x",
        "mysql://h/d;password=secret",
        "postgresql:u:secret@h/d",
        "jdbc:postgresql://u:secret@h/d",
        "host=h password=secret",
        "DBI:Oracle:secret",
    ],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(StoreSettingError) as failure:
        locate(StoreOptions(url))
    assert "secret" not in str(failure.value)


def test_a_missing_driver_gives_the_command_that_installs_it():
    with pytest.raises(StoreSettingError, match=r"pip install '\.\[redis\]'"):
        import_driver("no_such_driver", "redis")
