import re

import pytest

from awl_milter.errors import ConfigError
from awl_milter.settings import ini as config_module
from awl_milter.settings.ini import load_config
from awl_milter.settings.sockets import Endpoint


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "a.ini").write_bytes(text.encode(encoding, "surrogateescape"))
        return load_config(str(tmp_path / "a.ini"))

    return load


@pytest.mark.parametrize(
    "text",
    [
        "[awl]\nfactor = 0.25",
        "\ufeff[awl]\r\nfactor=.25\r\n",
        "[awl]\rfactor: 0.25\r",
        "[ AWL ] # the rule\nFactor = '0.25'",
        '[awl]\nfactor = "0.25"  ; a quarter',
        "[awl]\nfactor = 0.25 # a quarter",
        "[awl]\nmodel = AWL\n    factor\u00a0= 0.25\n  [store]\n",
    ],
)
def test_what_admins_type(load, text):
    assert load(text).policy.factor == 0.25


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    assert load("# Größe\n[awl]\nfactor = 0.25", encoding).policy.factor == 0.25


@pytest.mark.parametrize(
    ("typed", "password"),
    [
        ("100%(x)s", "100%(x)s"),
        ("a#b;c", "a#b;c"),
        ("#ab", "#ab"),
        ("'a #b'", "a #b"),
        ("ab # note", "ab"),
        ("# none", ""),
    ],
)
def test_passwords(load, typed, password):
    config = load(f"[store]\npassword = {typed}")
    assert config.store.password == password
    assert "password=" not in repr(config)


@pytest.mark.parametrize(
    ("spellings", "value"), [("yes True on 1", True), ("no FALSE off 0", False), ("rescued Rescued", "rescued")]
)
def test_the_values_of_rewrite_spam_headers(load, spellings, value):
    for typed in spellings.split():
        assert load(f"[action]\nrewrite_spam_headers = {typed}").actions.rewrite_spam_headers == value


def test_lists_run_over_lines(load):
    policy = load(
        "[awl]\ntrusted_networks = # ours\n  192.0.2.1/24, # one\n  [2001:db8::]/32\n[score]\nheaders = \"A\", 'B:'"
    ).policy
    assert (list(map(str, policy.trusted_networks)), policy.score.headers) == (
        ["192.0.2.0/24", "2001:db8::/32"],
        ("A", "B"),
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[awl]\nfactor = 0,5", "factor = 0,5: write a decimal point, not a comma: 0.5"),
        ("[awl]\nfactor = 1.5", "factor = 1.5: expected a number from 0 to 1"),
        ("[awl]\nfactor = nan", "factor = nan: expected a number"),
        ("[awl]\nfactor =", "factor = : expected a number"),
        ("[awl]\nipv4_mask_len = 33", "from 0 to 32"),
        ("[awl]\nfacter = 1", "unknown setting facter; did you mean factor?"),
        ("[awl]\nauto_whitelist_factor = 1", "did you mean factor?"),
        ("[awl]\nrequired = 1", "did you mean required in [score]?"),
        ("[action]\nrewrite_spam_headers = rescue", "expected yes, no or rescued"),
        ("[stor]", "did you mean [store]?"),
        ("[DEFAULT]\nfactor = 1", "unknown section [DEFAULT]"),
        ("[awl]\norigin = trustd", "did you mean trusted?"),
        ("[awl]\ntrusted_networks = 192.0.2", "'192.0.2' is not an address"),
        ("[awl]\nfactor = 1\nFACTOR = 0", "line 3: [awl] factor is set twice"),
        ("[awl]\nfactor = 1\n[AWL]\nfactor = 0", "factor is set twice"),
        ("factor = 1", "line 1: expected a section"),
        ("[score]\npattern = score=\\d", "needs a group"),
        ("[score]\nheaders = X-AWL-Score", "the milter's own result"),
        ("[milter]\nsocket = 8895", "expected inet:PORT@HOST"),
        ("[milter]\nsocket_group = no-such-group", "no such group"),
        ("[store]\npassword secret", "line 2: expected NAME = VALUE"),
        ("[store]\npassword secret=x", "unknown setting password"),
        ("[store]\nurl = mysql://u:secret@h:x/d", "url: the store's host"),
        ("[store]\nusername = J\udcfcrgen", "not UTF-8"),
        ("[store]\ntable = a-b", "table: the table name"),
        ("[store]\npassword_file = /nowhere", "/nowhere: No such file"),
    ],
)
def test_an_error_names_the_file_and_the_cause(load, text, cause):
    with pytest.raises(ConfigError, match=rf"a\.ini.*{re.escape(cause)}") as failure:
        load(text)
    assert "secret" not in str(failure.value)


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("inet:8895@127.0.0.1", "inet:8895@127.0.0.1"),
        ("inet:localhost:8895", "inet:8895@localhost"),
        ("inet:[::1]:8895", "inet6:8895@::1"),
        ("INET6:8895@::1", "inet6:8895@::1"),
        ("local:/run/a", "unix:/run/a"),
        ("/run/a", "unix:/run/a"),
    ],
)
def test_sockets(text, spelling):
    assert str(Endpoint.parse(text)) == spelling


def test_where_the_file_and_the_default_store_are_found(tmp_path, monkeypatch):
    for name in "123":
        (tmp_path / name).write_text(f"[score]\nrequired = {name}")
    monkeypatch.setattr(config_module, "SYSTEM_FILE", str(tmp_path / "3"))
    monkeypatch.setenv("AWL_MILTER_CONFIG", str(tmp_path / "2"))
    assert [load_config(path).policy.score.required for path in (str(tmp_path / "1"), None)] == [1, 2]
    monkeypatch.delenv("AWL_MILTER_CONFIG")
    assert load_config().policy.score.required == 3
    (tmp_path / "3").unlink()
    monkeypatch.setenv("XDG_STATE_HOME", "/xdg")
    assert load_config().store.url == "/xdg/awl-milter/auto-welcomelist"
    monkeypatch.setenv("STATE_DIRECTORY", "/state:/other")
    assert load_config().store.url == "/state/auto-welcomelist"


def test_bad_settings_and_usage_exit_with_2(site):
    assert "No such file" in site.run("serve", "--config", "missing.ini", status=2).err
    assert "No such command" in site.run("serv", status=2).err
    assert "factor" in site.configure(awl={"factor": 2}).run("replay", "x", status=2).err
