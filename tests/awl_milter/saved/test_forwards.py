import base64
import gzip
from contextlib import closing

import pytest

from awl_milter.saved.mail import SavedMail
from tests.support.mail import as_bytes, fields, multipart, received, wrapped

BO, EVE = "bo@example.test", "eve@example.org"
LOGIN = received("192.0.2.44", "ESMTPSA")
LOCAL = ("X-AWL-Status", "No, score=-1.000 origin=local")
NOTE = ("text/plain", b"This is junk.")
QUOTE = b"---------- Forwarded message ---------\nFrom: <eve@example.org>\nSubject: Offer\n\nBuy now.\n"


def head(top=(LOCAL, LOGIN), subject="Fwd: Offer", sender=BO):
    return [*top, ("From", sender), ("Subject", subject), ("X-Spam-Score", "-1.0")]


def junk(sender=EVE):
    return as_bytes(fields(1, sender, "203.0.113.9"))


def attached(sender=EVE):
    return "message/rfc822", junk(sender)


def users_next_score(site):
    return site.replay("-", input=as_bytes(head([received("127.0.0.1"), LOGIN], "Minutes")))[0]["adjusted"]


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_attachments_are_the_users_report_and_the_user_is_not_blamed(site, model):
    site.configure(awl={"model": model})
    encoded = 'application/octet-stream; name="a.eml"\nContent-Transfer-Encoding: base64'
    mail = multipart(head(), NOTE, attached(), (encoded, base64.encodebytes(junk("fay@example.org"))))
    assert site.run("learn", "--spam", input=mail).out.splitlines() == [
        f"-, attachment 1: {EVE}|ip=203.0: learned as spam (by {BO})",
        f"-, attachment 2: fay@example.org|ip=203.0: learned as spam (by {BO})",
    ]
    assert (users_next_score(site), site.entries()) == (-1, {})
    site.write("next", f"Delivered-To: {BO}\n".encode() + junk())
    assert site.replay("next")[0]["spam"]
    assert site.run("learn", "--undo", input=mail).out.count("is withdrawn") == 2
    assert not site.replay("next")[0]["spam"]


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_other_forwards_are_refused_and_the_user_is_not_blamed(site, model):
    html = b"<div><b>Von:</b> Eve<br><b>Betreff:</b> Offer</div>"
    cases = [
        ("inline forward", as_bytes(head())),
        ("inline forward", as_bytes(head(subject="=?utf-8?q?WG=3A_Angebot?="))),
        ("inline forward", as_bytes(head(subject="junk"), QUOTE.decode())),
        ("inline forward", multipart(head(subject="junk"), ("text/html", html))),
        ("inline forward", multipart(head(), ("text/plain", QUOTE), attached("victim@example.com"))),
        ("redirected", multipart([("Resent-From", BO), *head(sender=EVE)], attached("victim@example.com"))),
        ("do not prove", multipart(head([]), attached())),
        ("do not prove", multipart(head([received("203.0.113.9"), LOCAL]), attached("victim@example.com"))),
        ("do not prove", multipart(head([("X-AWL-Status", "No, origin=203.0"), LOGIN]), attached())),
        ("msgconvert", multipart(head(), ("application/vnd.ms-outlook", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"))),
        ("it is empty", multipart(head(), ("message/rfc822", b""))),
    ]
    site.configure(awl={"model": model})
    done = site.run("learn", "--spam", *(site.write(str(n), mail) for n, (_, mail) in enumerate(cases)), status=1)
    assert [line for line, (cause, _) in zip(done.err.splitlines(), cases, strict=True) if cause not in line] == []
    assert (done.out, users_next_score(site), site.entries()) == ("", -1, {})


@pytest.mark.parametrize("origin", ["earliest", "trusted"])
@pytest.mark.parametrize("sender", [EVE, BO])
def test_an_outsiders_attachment_is_never_unwrapped(site, origin, sender):
    top = [("X-AWL-Status", "No, origin=203.0"), received("203.0.113.9"), LOGIN]
    mail = multipart(head(top, sender=sender), NOTE, attached("victim@example.com"))
    out = site.configure(awl={"origin": origin}).run("learn", "--spam", input=mail).out
    assert out == f"-: {sender}|ip=203.0: learned as spam\n"


def test_a_users_other_mail_is_reported_as_itself(site):
    reply = as_bytes(head(subject="Re: Offer"), "-----Original Message-----\nFrom: Eve\nSubject: Offer\n")
    bounce = multipart([*head(), ("Auto-Submitted", "auto-replied")], attached())
    site.run("learn", "--ham", site.write("reply", reply), site.write("bounce", bounce))
    assert site.entries() == {f"{BO}|ip=local": (2, -200)}


def test_wrappers_around_and_inside_a_forward_are_opened_and_by_names_the_reporter(site):
    inside = multipart(head([LOGIN]), ("message/rfc822", wrapped(junk())))
    around = wrapped(multipart(head([LOGIN]), attached()), sender=BO)
    out = site.run("learn", "--by", "cy", "--spam", site.write("a", inside), site.write("b", around)).out
    assert out.count(f"attachment 1: {EVE}|ip=203.0: learned as spam (by cy)\n") == 2


def test_as_judged_takes_a_forward_for_itself(site):
    paths = [site.write("a", multipart(head(), attached())), site.write("b", head())]
    with closing(SavedMail(site.config)) as saved:
        assert [sender.slot.key for _, _, sender in saved.as_judged(map(str, paths))] == [f"{BO}|ip=local"] * 2


def test_a_forward_of_a_forward_never_reports_the_colleague(site):
    colleague = head(sender="cy@example.test")
    inner = [multipart(colleague, attached()), as_bytes(colleague), wrapped(multipart(head([LOGIN]), attached()))]
    mail = multipart(head(), *(("message/rfc822", one) for one in inner), attached(), boundary="outer")
    done = site.run("learn", "--spam", input=mail, status=1)
    assert done.out == f"-, attachment 4: {EVE}|ip=203.0: learned as spam (by {BO})\n"
    assert (done.err.count("is itself a user's forward"), done.err.count("inline forward")) == (2, 1)


def test_an_attachment_is_never_unpacked_and_parts_are_bounded(site):
    packed = "message/rfc822\nContent-Transfer-Encoding: base64", base64.encodebytes(gzip.compress(junk()))
    assert "it is compressed" in site.run("learn", "--spam", input=multipart(head(), packed), status=1).err
    crowded = multipart(head(), *[("image/png", b"")] * 5001)
    assert "more than 5,000 parts" in site.run("learn", "--spam", input=crowded, status=1).err
