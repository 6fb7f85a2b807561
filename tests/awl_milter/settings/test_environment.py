"""Settings from AWL_MILTER_ variables."""

from dataclasses import replace

import pytest

from awl_milter.errors import ConfigError
from awl_milter.settings.declared import SECTIONS, Config
from awl_milter.settings.environment import variable
from awl_milter.settings.ini import load_config
from docs.generate import default
from tests.support.mail import as_bytes, fields


def test_every_setting_has_a_variable_of_its_own(monkeypatch):
    settings = {variable(section, one.name): one for section, some in SECTIONS.items() for one in some}
    for name, setting in settings.items():
        monkeypatch.setenv(name, default(setting))
    config = load_config()
    assert set(config.sources.values()) == settings.keys() and len(settings) == sum(map(len, SECTIONS.values()))
    assert replace(config, path=None) == Config(store=replace(Config().store, url=config.store.url))


def test_it_goes_before_the_file_and_check_says_so_without_a_secret(site):
    site.configure(awl={"factor": 0.1, "min_count": 0})
    env = {"AWL_MILTER_AWL_FACTOR": "1", "AWL_MILTER_STORE_PASSWORD": "hush #1", "AWL_MILTER_ACTION_MODE": "watch"}
    mail = [site.write(f"{score}.eml", fields(score)) for score in (0, 4)]
    assert site.replay(*mail, env=env)[1]["delta"] == -4
    said = " ".join(site.run("check", status=1, env=env).out.split())
    assert "[awl] factor is from AWL_MILTER_AWL_FACTOR" in said and "[awl] min_count from the file" in said
    assert "set AWL_MILTER_ACTION_MODE=act" in said and "hush" not in said


def test_a_secret_can_come_from_a_file(site, monkeypatch):
    site.configure(store={"password": "from the INI file"})
    monkeypatch.setenv("AWL_MILTER_STORE_URL_FILE", str(site.write("url", b"redis://:pw@db.example/0\r\n")))
    monkeypatch.setenv("AWL_MILTER_STORE_PASSWORD_FILE", str(site.write("password", b"hush\n")))
    assert (site.config.store.url, site.config.store.password) == ("redis://:pw@db.example/0", "hush")
    site.write("url", b"")
    with pytest.raises(ConfigError, match=r"AWL_MILTER_STORE_URL_FILE = .*empty"):
        load_config(str(site.ini))


@pytest.mark.parametrize(
    ("env", "said"),
    [
        ({"AWL_MILTER_AWL_FACTOR": "2"}, "AWL_MILTER_AWL_FACTOR = 2: "),
        ({"AWL_MILTER_STORE_URL": "nosql://me:hush@db.example/0"}, "AWL_MILTER_STORE_URL: "),
        ({"AWL_MILTER_STORE_URL_FILE": "missing"}, "AWL_MILTER_STORE_URL_FILE = missing: No such file"),
        ({"AWL_MILTER_STORE_URL": "a", "AWL_MILTER_STORE_URL_FILE": "b"}, "keep one"),
    ],
)
def test_a_bad_value_names_its_variable(site, env, said):
    error = site.run("stats", status=2, env=env).err
    assert said in error and "hush" not in error


def test_a_misspelt_variable_draws_one_warning(site):
    env = {"AWL_MILTER_STORE_ULR": "hush", "AWL_MILTER_SERVICE_HOST": "192.0.2.1", "AWL_MILTER_PORT_8895_TCP": "x"}
    (line,) = site.run("replay", "-", input=as_bytes(fields()), env=env).err.splitlines()
    assert "AWL_MILTER_STORE_ULR is no setting" in line and "AWL_MILTER_STORE_URL?" in line and "hush" not in line
