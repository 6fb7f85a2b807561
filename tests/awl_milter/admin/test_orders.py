"""welcome, block and forget under the reputation model, through the commands and a running milter."""

import pytest

from tests.support.mail import as_bytes, fields
from tests.support.story import ANN, scanned


@pytest.fixture
def lands(site):
    site.configure(awl={"model": "reputation", "origin": "trusted"}).start()

    def lands(score, sender=ANN, auth="pass", extra=(), **envelope):
        found = site.send(fields(None, sender, extra=[scanned(score, auth), *extra]), **envelope)
        return "Junk" if float(found["score"]) >= 5 else "INBOX"

    return lands


def test_orders_hold_at_any_score_until_they_are_lifted(site, lands):
    site.run("welcome", ANN)
    site.run("block", "pest@example.org")
    for _ in range(2):
        assert {lands(score, auth=auth) for score in (11, 40, 90) * 3 for auth in ("pass", None)} == {"INBOX"}
        assert {lands(score, f"pest+{score}@example.org") for score in (-3, -40, -90) * 3} == {"Junk"}
        assert lands(8, auth="fail") == "Junk"
        site.run("expire", "--days", "0")
    assert "has been welcomed since" in site.run("show", ANN).out
    site.run("forget", ANN, "pest@example.org")
    assert [lands(11), lands(0, "pest+two@example.org"), lands(0, "pest+one@example.org")] == ["Junk", "INBOX", "INBOX"]


def test_an_order_on_an_address_beats_one_on_its_domain(site, lands):
    site.run("welcome", ANN)
    site.run("block", "@Example.com")
    others = ("new@example.com", ANN, "new@notexample.com", "new@mail.example.com")
    assert [lands(0, sender) for sender in others] == ["Junk", "INBOX", "INBOX", "INBOX"]
    assert "@example.com has been blocked" in site.run("show", "@example.com").out
    site.run("forget", "@example.com")
    assert lands(0, "new@example.com") == "INBOX" and lands(20) == "INBOX"


def test_show_and_forget_find_an_addresss_newsletter(site, lands):
    news = [("List-Id", "<news.example.com>")]
    assert [lands(score, extra=news) for score in (-1, -1, -1, 6)] == ["INBOX"] * 4
    assert "The sender is the newsletter news.example.com, proven by its domain" in site.run("show", ANN).out
    site.run("forget", ANN)
    assert lands(6, extra=news) == "Junk"


def test_under_spamassassins_rule_an_order_wears_off_and_takes_no_domain(site):
    assert "wears off" in site.run("block", ANN).out
    assert "needs model = reputation" in site.run("block", "@example.com", status=2).err


def test_an_order_on_a_post_says_that_it_covers_the_whole_list(site):
    post = fields(1, "Ann via Talk <talk@lists.example>", extra=[("List-Id", "<talk.lists.example>")])
    done = site.configure(awl={"model": "reputation"}).run("block", site.write("post.eml", post))
    assert "covers all its authors" in done.err and done.out.startswith("blocked talk@lists.example")


def test_a_forger_of_a_welcomed_address_does_not_escape_the_block_on_its_domain(site):
    site.configure(awl={"model": "reputation"}).run("block", "@example.com")
    site.run("welcome", "ann@example.com")
    mails = [site.write(f"{auth}.eml", [*fields(None), scanned(1, auth)]) for auth in ("pass", "fail")]
    assert [row["spam"] for row in site.replay(*mails)] == [False, True]


def test_an_order_on_a_tag_spares_the_addresss_other_tags(site):
    def junked(tag):
        return site.replay("-", input=as_bytes(fields(0, f"store+{tag}@example.com")))[0]["spam"]

    site.configure(awl={"model": "reputation"})
    assert "To cover every tag, give store@example.com" in site.run("block", "store+5@example.com").out
    assert [junked(5), junked(1)] == [True, False]
    assert "store+5@example.com has been blocked" in site.run("show", "store@example.com").out
    site.run("forget", "store@example.com")
    assert not junked(5)
