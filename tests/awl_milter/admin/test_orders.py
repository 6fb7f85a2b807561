"""welcome, block and forget under the reputation model, through the commands and a running milter."""

import pytest

from awl.history import Entry, EntrySlot
from awl.models.order_index import all_orders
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


def test_the_narrower_order_on_a_domain_wins(site, lands):
    assert "give @.xyz" in site.run("block", "@xyz", status=2).err
    assert "give @.example.org too" in site.run("welcome", "@example.org").out
    site.run("welcome", "@.good.example.org")
    assert "@.good.example.org stays welcomed" in site.run("block", "@.example.org", "@.xyz").out
    domains = ("k7.example.org", "a.b.example.org", "pest.xyz", "x.good.example.org", "example.org", "notexample.org")
    assert [lands(1, f"x@{domain}") for domain in domains] == ["Junk"] * 3 + ["INBOX"] * 3
    site.run("forget", "@.example.org")
    assert lands(1, "x@k7.example.org") == "INBOX"


def test_an_order_for_a_recipient_goes_before_their_domains_and_everyones(site, lands):
    def folders(*recipients):
        return [lands(1, recipients=to.split()) for to in recipients]

    site.run("welcome", "--to", "cy@one.test", ANN)
    assert "stays welcomed for cy@one.test" in site.run("block", "--to", "@one.test", "@example.com").out
    site.run("block", "--user", "ed@two.test", ANN)
    assert folders("bo@one.test", "Cy+x@one.test", "di@two.test", "ed@two.test") == ["Junk", "INBOX", "INBOX", "Junk"]
    assert folders("bo@one.test ed@two.test", "bo@one.test di@two.test") == ["Junk", "INBOX"]
    site.run("expire", "--days", "0")
    site.run("block", ANN)
    assert folders("cy@one.test", "di@two.test") == ["INBOX", "Junk"]
    assert "stays blocked for ed@two.test" in site.run("forget", ANN).out
    site.run("forget", "--to", "@one.test", "@example.com")
    assert folders("bo@one.test", "ed@two.test") == ["INBOX", "Junk"]
    site.run("forget", "--all-users", ANN)
    assert [record.key for record in site.store().records() if ANN in "".join(record.key)] == []


def test_a_welcome_for_a_user_goes_before_their_earlier_report_but_not_a_later_one(site, lands):
    for reports, folder in ((1, "INBOX"), (2, "Junk")):
        site.run("learn", "--by", "bo@example.test", "--spam", input=as_bytes(fields(None, extra=[scanned(1, "pass")])))
        if reports == 1:
            site.run("welcome", "--to", "bo@example.test", ANN)
        assert lands(1, recipients=["bo@example.test"]) == folder


def test_a_welcome_covers_the_sites_own_mail_and_every_recipients_list(site):
    def spam(sender, ip):
        return site.replay("-", input=as_bytes([("Delivered-To", "bo@example.test"), *fields(9, sender, ip)]))[0][
            "spam"
        ]

    site.configure(awl={"model": "reputation", "origin": "trusted"}, store={"per_recipient": "yes"})
    site.run("learn", "--by", "bo", "--ham", input=as_bytes(fields(9, "root@mx.example.test", None)))
    site.run("welcome", "root@mx.example.test", ANN)
    assert [spam("root@mx.example.test", None), spam(ANN, "198.51.100.7")] == [False, False]
    assert "Reported as ham by bo" in site.run("show", "root@mx.example.test").out


def test_an_order_that_cannot_act_says_so(site):
    assert "needs model = reputation" in site.run("block", "--to", "bo@example.test", ANN, status=2).err
    assert "judges no mail by the list" in site.run("block", "--user", "bo@example.test", ANN).err
    assert "only watches" in site.configure(action={"mode": "watch"}).run("block", ANN).out


def test_the_index_has_every_order_of_this_release_and_earlier_ones(site, any_store):
    policy = site.configure(store=any_store, awl={"model": "reputation"}).config.policy
    long, store = f"{'x' * 150}@example.org", site.store()
    store.merge([Entry(EntrySlot("GLOBAL", "old@example.org", "none"), 1, 100.0, 1e9)])
    assert [order.sender for order in all_orders(store, policy)] == ["old@example.org"]
    site.run("welcome", "--to", "@one.test", "--network", "2001:db8::1", long, ANN)
    site.run("forget", "--to", "@one.test", ANN)
    assert sorted(order[:4] for order in all_orders(store, policy)) == [
        ("old@example.org", True, "", ""),
        (long, False, "@one.test", "ip=2001:0DB8::"),
    ]
