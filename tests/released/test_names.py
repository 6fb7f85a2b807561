"""Every name that a release offered to programs is still offered, but for those that Upgrading says were dropped."""

import re

import pytest

from tests.released.names import HERE, names
from tests.support.process import ROOT

RELEASES = sorted(path.parent.name for path in HERE.glob("*/stores.tar.gz"))
SHARED_IDENTITIES = (
    *("domain", "subnet", "network", "wide", "hop_subnet", "hop_network", "hop_name", "source", "signer"),
    *("date", "headers", "mailer", "message_id"),
)
DROPPED = {
    "header X-AWL-Status": set(SHARED_IDENTITIES) - {"signer"},  # which also names the signing domain
    "json replay identities": set(SHARED_IDENTITIES),
    "header X-AWL-Seal": {"to"},
}


def is_dropped(name):
    return any(f"{name} ".startswith(f"{place} {field} ") for place, fields in DROPPED.items() for field in fields)


@pytest.fixture(scope="module")
def offered(module_folder):
    return names(ROOT, module_folder)


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_has_lost_only_what_was_dropped(offered, release):
    released = set((HERE / release / "names.txt").read_text().splitlines())
    assert {name.split()[0] for name in released} == {"command", "flag", "setting", "python", "header", "json"}
    assert released - offered == set(filter(is_dropped, released))


def test_upgrading_names_what_was_dropped():
    page = (ROOT / "docs/upgrading.rst").read_text()
    section = page.partition("\nDropped fields\n")[2].partition("\n---")[0]
    named = {name for fields in re.findall(r":\s+(``.*?``)\.", section, re.S) for name in re.findall(r"\w+", fields)}
    assert named - {"and"} == set().union(*DROPPED.values())
