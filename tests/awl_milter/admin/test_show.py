import pytest

from tests.support.mail import as_bytes, fields, mbox, received
from tests.support.story import Story

BO = "bo@example.test"


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_a_domains_senders(site, any_store, model):
    site.configure(awl={"model": model}, store=any_store)
    senders = ["ann@bücher.example", "cy@xn--bcher-kva.example", "di@sub.bücher.example", "ed@xbücher.example"]
    mail = [fields(number, sender, date="1 Jan 2060 10:00 +0000") for number, sender in enumerate(senders * 2)]
    site.run("replay", "--learn", site.write("box", mbox(*mail)))
    _, ann, cy, total = site.run("show", "@Bücher.example").out.splitlines()
    assert [row.split()[:2] + row.split()[3:] for row in (ann, cy)] == [
        ["2", "2.000", senders[0], "ip=198.51"],
        ["2", "3.000", senders[1], "ip=198.51"],
    ]
    assert total == "@bücher.example has 2 senders in the list GLOBAL."
    assert "has 0 senders" in site.run("show", "--user", BO, "@bücher.example").out


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_why_a_message_got_its_verdict_then_and_what_would_happen_now(site, model):
    site.configure(awl={"model": model, "origin": "trusted"}, action={"rewrite_spam_headers": "yes"}).start()
    for _ in range(3):
        site.send(fields(0))
    headers = [*fields(None), ("X-Spam-Status", "Yes, score=7.0 required=5.0 tests=A")]
    with site.connect() as client:
        added = client.send(headers).added
    path = site.write("to@bo.eml", [("Delivered-To", BO), received("192.0.2.1"), *headers[:-1], *added.items()])
    site.run("learn", "--by", BO, "--spam", path)
    site.run("stats")  # has serve save its counts
    before = list(site.store().records()), site.entries()

    then, now = site.run("show", path.name).out.split("Now: ")
    assert "The sender is ann@example.com, " in then and " 198.51" in then
    assert "counted as 3 messages, with a mean of 0.000" in then
    assert f"Then: not spam, against the scanner. The score of 7.000 became {added['X-AWL-Score']}; 5 is" in then
    assert now.startswith("spam. The score of 7.000 " + ("became 6.000" if model == "awl" else "stayed"))
    assert ("this user's own" in now) == (model == "awl")
    assert "this user's own" not in site.run("show", "--to", "cy@example.test", "-", input=path.read_bytes()).out
    if model == "reputation":
        shares = [float(line.split()[1]) for line in then.splitlines()[4:]]
        assert sum(shares) == pytest.approx(float(added["X-AWL-Score"]) - 7, abs=0.01)
    assert (list(site.store().records()), site.entries()) == before


@pytest.mark.parametrize(
    ("reported", "reason"),
    [(False, "several flagged messages came in a row"), (True, "a flagged message was reported as spam")],
)
def test_the_header_and_show_say_why_a_good_sender_was_not_rescued(site, reported, reason):
    story = Story()
    story.mail(-1, auth="pass", times=20)
    rescued = story.mail(7, auth="pass", times=1 if reported else 3)
    if reported:
        story.report(rescued)
    junked, clean = story.mail(7, auth="pass"), story.mail(1, auth="pass")
    said = [
        f"no credit for history, since {reason}" in dict(mail.lines)["X-AWL-Status"]
        for mail in (rescued, junked, clean)
    ]
    assert junked.junk and said == [False, True, False]
    then = (
        site.configure(awl={"model": "reputation"}).run("show", "-", input=as_bytes(junked.lines)).out.split("Now: ")[0]
    )
    assert f"The sender gets no credit for history, since {reason}." in then


@pytest.mark.parametrize(
    ("status", "said"),
    [
        (
            "No, score=3.000 required=5.0 skipped=store-error",
            "Then: not spam. Skipped as store-error: the store failed",
        ),
        ("skipped=no-score", "Then: no verdict. Skipped as no-score"),
        ("Yes, score=nan prescore=1e999", "Then: unknown"),
        ("skipped=\x1b[2J", "Then: unknown"),
        (None, "Then: unknown"),
    ],
)
def test_a_message_that_was_not_judged(site, status, said):
    out = site.run("show", "-", input=as_bytes(fields(3, extra=[("X-AWL-Status", status)] if status else []))).out
    assert said in out and "Now: not spam. The score of 3.000 stayed" in out
    assert not (site.folder / "list").exists()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["missing.eml"], "or a file that exists"),
        (["@"], "not a domain"),
        (["@*.example.com"], "not a domain"),
        (["--score", 1, "@example.com"], "only --user"),
        (["--ip", "192.0.2.1", "-"], "only --to"),
    ],
)
def test_what_is_unclear_is_refused(site, arguments, said):
    assert said in site.run("show", *arguments, status=2).err
