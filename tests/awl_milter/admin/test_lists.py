import pytest

from awl.stores import StoreOptions
from awl_milter.admin.lists import options_for
from awl_milter.settings.declared import Config


@pytest.mark.parametrize(
    ("ours", "theirs", "lent"),
    [
        ("postgresql://db.example/a", "postgresql://db.example/b?sslmode=require", True),
        ("postgresql://db.example/a", "postgresql://db.example/a?host=other.example", False),
        ("postgresql:///a?host=db.example", "postgresql:///a?host=other.example", False),
        ("redis+unix:///run/a", "redis+unix:///run/a?db=1", True),
        ("redis+unix:///run/a", "redis+unix:///run/b", False),
    ],
)
def test_the_configured_login_goes_only_to_the_configured_server(ours, theirs, lent):
    config = Config(store=StoreOptions(ours, password="secret"))
    assert (options_for(config, theirs).password == "secret") == lent
