"""All that 1.2 learned under the reputation model still acts, and can be taken back. Only commands are used."""

import shutil
from itertools import cycle
from pathlib import Path

import pytest

from tests.released import used_site as used
from tests.released.used_site import AWAY, ORDERS, REPORTS, Letter, address
from tests.released.write import STORES, settings

ARCHIVE = Path(__file__).parent / "e306792/stores.tar.gz"
each_store = pytest.mark.parametrize("kind", STORES)

# For each report, a later message whose verdict rests on it: spam after a spam report, and ham after a ham report.
DECIDED = {
    "spam": used.PEST._replace(to="cy"),
    "ham": used.WANTED._replace(to="di"),
    "alias": used.ALIASED,
    "tagged": used.TAGGED._replace(sender="shop+2@tagged.example", to="flo"),
    "reader0": used.NEWSLETTER._replace(sender="issue2@letter.example", to="reader0"),
    "agreed0": used.AGREED._replace(score=-3),
    "dispute": used.DISPUTED._replace(score=7),
    "admins-spam": used.CONDEMNED._replace(score=2),
    "admins-ham": used.CLEARED,
    "admins-lesson": used.PILLS._replace(sender="b@more-pills.example", score=3),
    "users-lesson": used.LOANS._replace(sender="b@more-loans.example", score=3, to="hal"),
}
WAYS = [
    (name, way)
    for name in DECIDED
    for way in ("undo", "opposite", "reports-by", "forget")
    if REPORTS[name].by or way != "reports-by"
]


@pytest.fixture
def site(site, kind, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    shutil.copytree(tmp_path / "used" / kind, site.folder, dirs_exist_ok=True)
    site.ini.write_text(settings(kind, "reputation"))
    return site


def judged(site, letter, *options):
    (row,) = site.replay(*options, "-", input=letter.saved())
    assert row["skipped"] is None
    return row


def spam(site, *letters):
    """Each is judged alone, and teaches nothing."""
    return [judged(site, letter)["spam"] for letter in letters]


def acts(site, name):
    return spam(site, DECIDED[name]) == [REPORTS[name].kind == "spam"]


def learn(site, name, option):
    return site.run("learn", *REPORTS[name].options, f"--{option}", f"{name}.eml").out


@each_store
def test_the_copies_have_seals_of_version_1(site):
    copies = {path.stem: " ".join(path.read_text().split()) for path in site.folder.glob("*.eml")}
    assert copies.keys() == {*REPORTS, "unreported"} and all("X-AWL-Seal: 1 " in text for text in copies.values())
    assert " rescued to=gus@example.test " in copies["dispute"]


@each_store
def test_histories_rescue_their_senders_and_nobody_else(site):
    def found(letter, **changes):
        row = judged(site, letter._replace(score=7, **changes))
        return row["count"], row["spam"]

    assert [found(used.PROVEN, ip=AWAY), found(used.PROVEN, proven=False)] == [(6, False), (0, True)]
    assert [found(used.UNPROVEN), found(used.UNPROVEN, ip=AWAY)] == [(6, False), (0, True)]
    assert found(used.TAGGED, sender="shop+2@tagged.example", ip=AWAY) == (7, False)
    assert found(used.NEWSLETTER, sender="issue2@letter.example", ip=AWAY) == (pytest.approx(18, abs=1), False)
    assert found(used.NEWSLETTER, newsletter=False) == (0, True)


@each_store
def test_inherited_history_counts_once_and_on_every_network(site):
    letter = used.HEIR._replace(proven=True)
    assert spam(site, letter._replace(score=7, ip=AWAY), used.HEIR._replace(score=7)) == [False, True]
    assert [judged(site, letter._replace(ip=ip), "--learn")["count"] for ip in (AWAY, used.HOME, AWAY)] == [7, 8, 9]


@each_store
def test_each_report_acts(site):
    assert [name for name in DECIDED if not acts(site, name)] == []


@each_store
def test_reports_reach_no_further_than_they_did(site):
    others = [DECIDED[name]._replace(to="zoe") for name in ("spam", "alias", "tagged", "ham")]
    assert spam(site, *others) == [False, False, False, True]
    assert spam(site, used.ALIASED._replace(to="ed"), used.DISPUTED) == [True, False]
    assert spam(site, Letter("new@stranger.example", 3)) == [False]


@each_store
def test_a_newsletters_readers_outweigh_three_users_but_not_six(site):
    letter = used.NEWSLETTER._replace(to="newcomer")
    assert spam(site, letter) == [False]
    for number in (3, 4, 5):
        site.run("learn", "--by", address(f"reader{number}"), "--spam", "reader0.eml")
    assert spam(site, letter, letter._replace(to="reader14")) == [True, False]


@each_store
def test_each_report_is_known_when_it_is_made_again(site):
    for name, report in REPORTS.items():
        assert f"already reported as {report.kind}" in learn(site, name, report.kind)
    for name in DECIDED:  # so none was counted twice
        assert "the report is withdrawn" in learn(site, name, "undo")
    assert [name for name in DECIDED if acts(site, name)] == []


@pytest.mark.parametrize(("name", "way", "kind"), [(*way, kind) for way, kind in zip(WAYS, cycle(STORES))])
def test_a_report_can_be_taken_back(site, name, way):
    """The stores take turns."""
    report = REPORTS[name]
    assert acts(site, name)
    if way == "undo":
        assert "the report is withdrawn" in learn(site, name, "undo")
    elif way == "opposite":
        said = learn(site, name, "ham" if report.kind == "spam" else "spam")
        assert ("the report is withdrawn" if report.by else "in place of the earlier report") in said
    elif way == "reports-by":
        site.run("forget", "--reports-by", address(report.by))
    else:
        site.run("forget", report.letter.sender)
        for _ in range(3 if name == "dispute" else 0):  # the history has gone too, and a rescue needs one
            judged(site, used.DISPUTED, "--learn")
    assert not acts(site, name)
    assert acts(site, "alias" if name == "spam" else "spam")
    if report.by or way != "opposite":
        assert "there is no report to withdraw" in learn(site, name, "undo")


@each_store
def test_a_seal_of_version_1_proves_the_alias_for_a_new_report(site):
    copy = (site.folder / "unreported.eml").read_bytes()
    letters = [used.UNREPORTED._replace(to=to) for to in ("info", "sales")]
    site.run("learn", "--by", address("eve"), "--spam", input=copy.replace(b"info@", b"sales@"))
    assert spam(site, *letters) == [False, False]
    assert "learned as spam" in site.run("learn", "--by", address("ivy"), "--spam", input=copy).out
    assert spam(site, *letters) == [True, False]
    site.run("learn", "--by", address("ivy"), "--undo", input=copy)
    assert spam(site, *letters) == [False, False]


@each_store
@pytest.mark.parametrize("whom", ORDERS)
def test_an_order_holds_until_it_is_forgotten(site, whom):
    is_block = ORDERS[whom] == "block"
    letter = Letter(f"anyone{whom}" if whom.startswith("@") else whom, -5 if is_block else 30, proven=True)
    assert spam(site, letter, letter._replace(proven=False, ip=AWAY)) == [is_block] * 2
    site.run("forget", whom)
    assert spam(site, letter) == [not is_block]
