import pytest

from tests.support.mail import as_bytes, fields

BO, CY = "bo@example.test", "cy@example.test"


@pytest.fixture(params=["awl", "reputation"])
def site(site, request):
    return site.configure(awl={"model": request.param})


def test_a_users_report_is_shown_acts_at_once_and_gets_nothing_refused(site):
    site.configure(action={"reject_above": 5.5, "quarantine_above": 5}).start()
    site.send(mail := fields(0))
    for user in (BO, "di@example.test", "ed"):
        assert f"learned as spam (by {user})" in site.run("learn", "--by", user, "--spam", input=as_bytes(mail)).out
        status = site.send(fields(0), recipients=[BO])
        assert status["score"] == "6.000" and 6 <= float(status["reports"]) < 7  # history may have lowered it
    assert site.send(fields(0), recipients=[CY])["score"] == "6.000"
    shown = site.run("show", "--to", BO, "--score", 0, "ann@example.com").out
    assert f"Reported as spam by {BO} on" in shown and "this user's own; users: 3.00 spam" in shown
    (row,) = site.replay(site.write("a.eml", fields(0, extra=[("Delivered-To", BO)])))
    assert (row["spam"], row["reports"]["own"], row["adjusted"]) == (True, True, 6)


def test_reports_are_taken_back_singly_or_by_user(site):
    ips = {"a": "192.0.2.1", "b": "198.51.100.7", "c": "203.0.113.9"}
    files = [site.write(f"{name}.eml", fields(1, f"{name}@example.com", ip)) for name, ip in ips.items()]
    site.replay("--learn", *files)
    for user in (BO, CY):
        site.run("learn", "--by", user, "--spam", *files)
    assert "is withdrawn" in site.run("learn", "--by", CY, "--undo", files[0]).out
    assert "Took back 3 reports" in site.run("forget", "--reports-by", BO.upper()).out
    assert [round(row.get("reports", {}).get("spam", 0), 1) for row in site.replay(*files)] == [0, 1, 1]


@pytest.mark.parametrize(
    "arguments",
    [
        ["learn", "--by", "", "--spam"],
        ["learn", "--by", "a b", "--spam"],
        ["learn", "--undo", "--spam"],
        ["learn", "--by", BO, "--user", BO, "--spam"],
        ["forget", "--reports-by", BO, "ann@example.com"],
        ["forget"],
    ],
)
def test_what_is_unclear_is_refused(site, arguments):
    site.run(*arguments, input=as_bytes(fields()), status=2)
    assert not (site.folder / "list").exists()


def test_nothing_names_a_forgotten_user_or_sender(site):
    site.configure(awl={"origin": "trusted"})
    milter, mails = site.start(), []
    with site.connect() as client:
        for score in (-2, -2, -2, 6, 1, 1):
            client.begin(["sales@example.test"])
            headers = fields(score, "secret.sender@example.com", extra=[("List-Id", "<news.example.com>")])
            mails.append(site.write(f"{len(mails)}.eml", [*headers, *client.finish(headers).added.items()]))
    milter.stop()
    for kind, mail in (("--spam", 3), ("--spam", 4), ("--ham", 4), ("--spam", 5)):
        site.run("learn", "--by", "secret.user@example.test", kind, mails[mail])

    def names(text, *forget):
        site.run("forget", *forget) if forget else None
        site.run("expire", "--days", 30, "--compact")
        return text in (site.folder / "list").read_bytes()

    assert names(b"secret.user") and not names(b"secret.user", "--reports-by", "secret.user@example.test")
    assert names(b"secret.sender") and not names(b"secret.sender", "secret.sender@example.com")


@pytest.mark.parametrize("by", [[], ["--by", BO]], ids=["admin", "user"])
def test_a_report_on_a_newsletter_that_was_never_judged_can_be_forgotten(site, by):
    def issue(name):
        headers = [("Delivered-To", BO), ("List-Id", "<weekly.shop.example>")]
        return site.write(name, fields(1, "news@shop.example", extra=headers))

    site.run("learn", *by, "--spam", issue("old.eml"))
    assert [row["spam"] for row in site.replay(issue("new.eml"))] == [True]
    site.run("forget", "news@shop.example")
    assert [row["adjusted"] for row in site.replay(issue("new.eml"))] == [1]


def test_a_running_milter_does_not_write_a_forgotten_name_back(site):
    milter = site.start()
    assert [float(site.send(fields(score, "secret@example.com"))["score"]) < 5 for score in (-2, -2, 6)] == [True] * 3
    site.run("forget", "secret@example.com")
    milter.stop()
    assert [record.key for record in site.store().records() if "secret@" in str(record)] == []
