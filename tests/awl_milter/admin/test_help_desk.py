"""A real serve judges; list, show and stats answer for it afterwards."""

import json
import time

import pytest

from awl.history import DAY, SITE
from awl.verdict import Trait
from awl_milter.stats.glossary import MOST_WORDS, REPORTED, Glossary
from awl_milter.stats.journal import MOST_A_DAY, Change, Journal
from tests.support.mail import as_bytes, fields

BO, CY, PEST = "bo@example.test", "cy@two.test", "pest@bulk.example"


def deliver(site, score, sender, to=BO, queue_id="4A", **options):
    """The delivered copy."""
    with site.connect() as client:
        client.begin([to], {"i": queue_id})
        headers = fields(score, sender, **options)
        return as_bytes([("Delivered-To", to), *headers, *client.finish(headers).added.items()])


def listed(site, *words, field="sender"):
    return [json.loads(line)[field] for line in site.run("list", *words, "--json").out.splitlines()]


def stats(site):
    return " ".join(site.run("stats").out.split())


def test_a_change_is_found_explained_and_forgotten_on_every_store(site, any_store):
    site.configure(store=any_store, awl={"model": "reputation"}).run("block", "@bulk.example")
    site.start()
    copy = deliver(site, 0, PEST, "Cy+x@two.test", "4B")
    deliver(site, 0, "büro@bulk.example")
    deliver(site, 0, "ann@example.com", queue_id="4C")
    assert listed(site, "changes") == [PEST, "büro@bulk.example"]
    assert listed(site, "changes", "--to", CY, "--since", "1h", field="reasons") == [["blocked"]]
    message_id = copy.decode().partition("Message-ID: ")[2].split()[0]
    said = site.run("show", "--id", message_id).out
    assert "spam, against the scanner" in said and "blocked" in said and "Cy+x@two.test" in said
    assert site.run("show", "--id", "4B").out == said
    assert "no changed verdict" in site.run("show", "--id", "4C", status=1).err
    assert "Hello" not in str(list(Journal(site.store(), SITE).days(0, time.time())))
    site.run("forget", PEST)
    assert listed(site, "changes") == ["büro@bulk.example"]
    site.run("forget", BO)
    assert listed(site, "changes") == []


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_reports_are_listed_by_user_and_recipient(site, model):
    site.configure(awl={"model": model}).start()
    site.run("learn", "--by", BO, "--spam", input=deliver(site, 0, PEST))
    site.run("learn", "--by", CY, "--ham", input=(copy := deliver(site, 9, "ann@example.com", CY)))
    assert listed(site, "reports", field="kind") == ["spam", "ham"]
    assert listed(site, "reports", "--by", BO) == listed(site, "reports", "--to", BO) == [PEST]
    assert listed(site, "reports", "--by", "@two.test") == ["ann@example.com"]
    assert listed(site, "reports", "--since", "2999-01-01") == []
    site.run("learn", "--by", CY, "--undo", input=copy)
    assert listed(site, "reports") == [PEST]


def test_orders_are_listed_with_whom_they_hold_for(site):
    site.configure(awl={"model": "reputation"}).run("block", "@bulk.example")
    site.run("welcome", "--to", "@two.test", "ann@example.com")
    assert listed(site, "orders", field="order") == ["block", "welcome"]
    assert listed(site, "orders", "--to", BO) == ["@bulk.example"]
    assert listed(site, "orders", "--to", CY, field="to") == ["", "@two.test"]


def test_traits_of_flagged_and_reported_mail_are_named_without_addresses(site):
    site.configure(awl={"model": "reputation"}).start()
    for _ in range(3):
        deliver(site, 0, "ann@example.com")
        deliver(site, 9, PEST, extra=[("X-Mailer", PEST)])
    site.run("learn", "--by", BO, "--spam", input=deliver(site, 1, "x@missed.example"))
    found = dict(zip(listed(site, "traits", field="trait"), listed(site, "traits", field="spam"), strict=True))
    assert found["Unproven mail from bulk.example"] == 3 and found["Unproven mail from missed.example"] == 1
    assert "Unproven mail from example.com" not in found and "pest" not in str(found)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("list changes --by bo", "does not apply"),
        ("list reports --to @two.test", "only a digest"),
        ("list changes --since soon", "--since takes"),
        ("show --id 4A ann@example.com", "nothing else"),
        ("show", "Give an ADDRESS"),
    ],
)
def test_what_cannot_be_answered_is_refused(site, words, cause):
    assert cause in site.run(*words.split(), status=2).err


def test_changes_and_words_take_bounded_room(site):
    store, now = site.store(), time.time() // DAY * DAY
    journal, glossary = Journal(store, SITE), Glossary(store, SITE)
    change = Change(now, PEST, [BO], "4A", "<1@bulk.example>", 0, 6, True, True, "", ["blocked"], "", "")
    journal.add([change._replace(time=now - 31 * DAY), *(change._replace(time=now + n) for n in range(600))])
    journal.trim(now, [int(now // DAY)])
    assert min(record.time for record in store.records()) == now + 600 - MOST_A_DAY
    done = site.run("list", "changes")
    assert len(done.out.splitlines()) == MOST_A_DAY and "only in the log" in done.err
    glossary.add([Trait("rabc", "Reported")], now - DAY, REPORTED)
    glossary.add([Trait(f"r{number:03x}x", "Flagged") for number in range(MOST_WORDS + 50)], now)
    glossary.trim(now)
    assert sum("traits" in record.key.owner for record in store.records()) == MOST_WORDS
    assert glossary.words(now)["rabc"] == "Reported"


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_stats_says_what_acting_would_have_done_by_users_moves(site, model):
    site.configure(awl={"model": model}, action={"mode": "watch", "exempt": CY}).run("block", PEST)
    site.start()
    for _ in range(8):
        deliver(site, -1, "ann@example.com")
    pests = [deliver(site, 0, PEST, queue_id=f"4P{number}") for number in range(4)]
    exempt, missed = deliver(site, 0, PEST, CY), deliver(site, 0, "x@example.org")
    flagged = deliver(site, 7, "ann@example.com")
    assert "nothing shows yet what it would catch" in stats(site)
    for copy in (*pests[:2], missed, exempt):
        site.run("learn", "--by", BO, "--spam", input=copy)
    site.run("learn", "--by", "di@example.test", "--spam", input=pests[0])
    site.run("learn", "--spam", input=pests[2])
    site.run("learn", "--by", BO, "--ham", input=flagged)
    said = stats(site)
    assert "caught 2 of the 3 messages that users moved to Junk. It would have junked 2 that they kept." in said
    assert "rescued 1 of the 1 message" in said and "setup --apply --act" in said
    assert [f"4P{number}" in said for number in range(4)] == [False, False, True, True]
    assert "4P3" in site.run("stats", "--html", "-").out
    found = json.loads(site.run("stats", "--json").out)
    assert (found["ham_to_spam"], found["spam_to_ham"], found["watch"]["messages"]) == (0, 0, 14)
    assert listed(site, "changes", field="acted") == [False] * 5
    site.run("learn", "--by", BO, "--undo", input=pests[1])
    assert "caught 1 of the 2 messages" in stats(site) and "4P1" in stats(site)

    assert site.run("show", "-", input=pests[3]).out.count("not spam, as the scanner said, since the site only") == 2
    assert site.run("show", "-", input=exempt).out.count("since a recipient is exempt") == 2
    assert "only watches" in site.run("show", PEST).out and "only watches" in site.run("replay", "-", input=missed).err


def test_show_tries_the_threshold_that_the_sites_mail_has(site):
    site.configure(awl={"model": "reputation"}).run("block", PEST)
    site.start()
    deliver(site, None, PEST, extra=[("X-Spamd-Result", "default: False [1.00 / 15.00]")])
    assert "A score of 6.000 from 198.51.100.7 would become 7.000" in site.run("show", PEST).out
