"""Under the watch, and for exempt recipients, a real serve leaves delivery to the scanner."""

import pytest

from awl.models.reports.log import Log
from tests.support.mail import as_bytes, fields, figures

BO, PEST = "bo@example.test", "pest@bulk.example"


def deliver(site, headers, *recipients):
    with site.connect() as client:
        client.begin(recipients=recipients or [BO])
        return client.finish(headers)


@pytest.mark.parametrize("rewrite", ["yes", "rescued"])
@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_the_watch_changes_nothing_but_says_what_it_would(site, model, rewrite):
    actions = {"mode": "watch", "rewrite_spam_headers": rewrite, "reject_above": 5.5, "quarantine_above": 1}
    site.configure(awl={"model": model}, action=actions).run("block", PEST)
    serve = site.start()
    for _ in range(8):
        assert "would=" not in deliver(site, fields(-1)).added["X-AWL-Status"]
    for headers, score, word, would in [(fields(0, PEST), 0, "No,", "Yes"), (fields(7), 7, "Yes,", "No")]:
        reply = deliver(site, headers)
        status = reply.added["X-AWL-Status"]
        assert reply.answer == "c" and all(name.startswith("X-AWL-") for name in reply.added)
        assert float(reply.added["X-AWL-Score"]) == score and status.startswith(f"{word} score={score}.000")
        assert f"would={would}" in status
        assert serve.wait_for_log(f"would={would}").count(f"to=<{BO}>")
    assert "action=" not in serve.log


def test_the_scanners_word_stands_where_our_threshold_is_another(site):
    site.configure(score={"required": 3}, action={"mode": "watch"}).start()
    status = deliver(site, [*fields(None), ("X-Spam-Status", "No, score=4.0 required=5.0")]).added["X-AWL-Status"]
    assert status.startswith("No,") and "would=Yes" in status


def test_a_message_counts_as_kept_by_where_it_landed(site):
    site.configure(awl={"model": "reputation"}, action={"mode": "watch"}).run("block", PEST)
    site.start()
    for _ in range(8):
        deliver(site, fields(-1))
    for kind, headers in [("--spam", fields(0, PEST)), ("--ham", fields(7))]:
        site.run("learn", "--by", BO, kind, input=as_bytes([*headers, *deliver(site, headers).added.items()]))
    rows = {row.address: (row.was_kept, row.was_good) for row in Log(site.store(), site.config.policy).rows()}
    assert rows == {PEST: (True, True), "ann@example.com": (False, False)}


def test_one_exempt_recipient_is_enough(site):
    site.configure(action={"exempt": "Abuse@example.test, @two.test", "reject_above": 9}).run("block", PEST)
    site.start()
    many = [f"user{number}@example.test" for number in range(150)]
    for recipients in (["abuse+x@Example.test"], ["ann@two.test"], [BO, "ann@two.test"], [*many, "ann@two.test"]):
        status = deliver(site, fields(0, PEST), *recipients).added["X-AWL-Status"]
        assert status.startswith("No,") and figures(status)["withheld"] == "exempt" and "would=" not in status
    assert deliver(site, fields(0, PEST), "ann@sub.two.test", *many).answer != "c"


@pytest.mark.parametrize("name", ["abuse", "*@example.test", "@.example.test", "@"])
def test_an_exemption_that_could_not_act_is_refused(site, name):
    assert "is not an address" in site.configure(action={"exempt": name}).run("stats", status=2).err
