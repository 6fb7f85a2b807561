"""A URL that an earlier release really writes through leads this one to the same list."""

from contextlib import closing
from urllib.parse import quote

import pytest

from awl.stores import StoreOptions, open_store
from tests.support.databases import PASSWORD
from tests.support.process import call
from tests.support.releases import VERSION_1_0, VERSION_1_1, check_out, program

BOTH = (VERSION_1_0, VERSION_1_1)


@pytest.fixture(scope="module")
def releases(module_folder):
    return {commit: program(check_out(commit, module_folder / commit)) for commit in BOTH}


@pytest.mark.parametrize(
    ("kind", "spelling", "password", "commits"),
    [
        # Releases 1.0 and 1.2 let the rest of the URL go before db and passwd, as Upgrading warns.
        ("mysql", "{other}?db={name}", "", [VERSION_1_1]),
        ("mysql", "mysql://awl@127.0.0.1:{port}?db={name}&passwd={password}", "", BOTH),
        ("mysql", "{other}?database={name}", "", BOTH),
        ("mysql", "{other}?db=wrong&database={name}", "", [VERSION_1_0]),
        ("mysql", "mysql://awl:wrong@127.0.0.1:{port}/{name}?passwd={password}", "", [VERSION_1_1]),
        ("mysql", "mysql://awl@127.0.0.1:1/{name}?port={port}&passwd={password}", "wrong", [VERSION_1_1]),
        ("mysql", "DBI:mysql:{name}:127.0.0.1:{port};user=awl;password=wrong;passwd={password}", "", [VERSION_1_1]),
        ("postgresql", "{other}?dbname={name}", "", BOTH),
        ("redis", "{url}?ssl_cert_reqs=CERT_NONE", "", [VERSION_1_0]),
        ("redis", "{url}?ssl_cert_reqs=ssl.CERT_NONE", "", [VERSION_1_0]),
    ],
)
def test_the_same_list_opens(releases, new_store, tmp_path, kind, spelling, password, commits):
    other, plain = new_store(kind)["url"], new_store(kind)["url"]
    port, name = plain.rpartition(":")[2].split("/")
    secret = PASSWORD if spelling.startswith("DBI") else quote(PASSWORD, safe="")
    url = spelling.format(url=plain, other=other, name=name, port=port, password=secret)
    (ini := tmp_path / "ini").write_text(f"[store]\nurl = {url}\npassword = {password}\ntimeout = 20\n")
    for commit in commits:
        call(*releases[commit], "block", f"{commit}@example.com", "--config", ini)
    with closing(open_store(StoreOptions(url, password=password))) as store:
        assert {entry.slot.address for entry in store.entries()} == {f"{commit}@example.com" for commit in commits}
