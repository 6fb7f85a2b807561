"""Mail over SMTP, through a real Postfix with serve behind it."""

import email
import signal
import time

import pytest

from tests.support.mail import as_bytes, fields, figures
from tests.support.mtas import Postfix
from tests.support.process import call, need
from tests.support.site import Site


@pytest.fixture(scope="module", params=["unix", "tcp"])
def postfix(request, module_folder):
    need("postfix")
    with Site(module_folder / request.param) as site:
        if request.param == "unix":
            site.configure(milter={"socket": f"unix:{site.folder}/socket", "socket_group": "postfix"})
        milter = site.config.milter.socket.for_postfix
        server = site.enter_context(
            Postfix(site.folder / "mta", f"smtpd_milters = {milter}\nnon_smtpd_milters = {milter}")
        )
        server.milter = site.start()
        yield server


def status(delivered):
    (value,) = delivered.get_all("X-AWL-Status")
    return figures(value)


def test_several_messages_on_a_connection_and_after_rset(postfix):
    with postfix.smtp() as client:
        ids = [postfix.submit(client, fields(0)) for _ in range(3)]
        client.mail("other@example.com")
        client.rcpt("bo@example.test")
        client.rset()
        ids += [postfix.submit(client, headers) for headers in (fields(0), fields(6.5), fields(None, None, None))]
    assert [status(postfix.delivered(queue_id)).get("count") for queue_id in ids] == ["0", "1", "2", "3", "4", None]
    assert (
        b"\nX-AWL-Score: 3.250\nX-AWL-Status: No, score=3.250 required=5.0 prescore=6.500 delta=-3.250\n"
        b"\tmean=0.000 count=4 origin=198.51\n\nHello.\n"
    ) in postfix.raw(ids[4])
    postfix.milter.wait_for_log(f"{ids[4]}: from=<ann@example.com> score=3.250")


@pytest.mark.parametrize(
    ("xclient", "origin"),
    [
        (None, "none"),
        ("ADDR=203.0.113.9", "203.0"),
        ("ADDR=IPV6:2001:db8:a:b::25", "2001:0DB8:000A::"),
        ("ADDR=203.0.113.9 LOGIN=cy", "local"),
    ],
)
def test_the_client_is_the_newest_hop_also_over_ipv6(postfix, xclient, origin):
    assert status(postfix.send(fields(1, "cy@example.com", None), "::1", xclient))["origin"] == origin


def test_a_raw_8_bit_header(postfix):
    headers = fields(2, "J\udcfcrgen <j\udcfc@example.com>", extra=[("Comments", "Gr\udcfc\udcdfe")])
    with postfix.smtp() as client:
        raw = [postfix.raw(postfix.submit(client, headers)) for _ in range(2)][1]
    assert b"Comments: Gr\xfc\xdfe\n" in raw and b"count=1 " in raw


@pytest.mark.parametrize(("score", "expected"), [(8, ["8.000"]), (None, None)])
def test_a_senders_own_result_headers_are_deleted(postfix, score, expected):
    forged = [("X-AWL-Score", "-9"), ("x-awl-status", "No, forged"), ("X-Awl-Score ", ""), ("X-AWL-SCORE", "-8")]
    delivered = postfix.send([forged[0], *fields(score, "di@example.com", extra=forged[1:])])
    assert delivered.get_all("X-AWL-Score") == expected
    assert "forged" not in delivered["X-AWL-Status"] and status(delivered)


def test_past_the_limits_too(postfix):
    delivered = postfix.send([*[("X-Filler", "x")] * 5000, *[("X-AWL-Score", "-9")] * 300, *fields(7)])
    assert (status(delivered)["skipped"], delivered.get_all("X-AWL-Score")) == ("too-large", ["7.000"])


def test_a_flood_that_postfix_could_not_delete_in_minutes_is_held(postfix):
    with postfix.smtp() as client:
        assert postfix.is_held(postfix.submit(client, [*[("X-AWL-Score", "-9")] * 60_000, *fields(7)]))


def test_mail_submitted_on_the_server(postfix):
    before = set(postfix.sink.iterdir())
    call(need("sendmail"), "-C", postfix.etc, "bo@example.test", input=as_bytes(fields(4, "ed@example.com")).decode())
    queue_id = postfix.milter.wait_for_log("from=<ed@").partition(": from=<ed@")[0].rpartition(" ")[2]
    assert email.message_from_bytes(postfix.raw(queue_id))["X-AWL-Score"] == "4.000"
    assert len(set(postfix.sink.iterdir()) - before) == 1


@pytest.mark.parametrize("signalled_after", ["MAIL", "RCPT"])
def test_a_message_in_hand_on_a_unix_socket_outlasts_a_stop(site, signalled_after):
    serve = site.configure(milter={"socket": f"unix:{site.folder}/socket"}).start()
    postfix = site.enter_context(Postfix(site.folder / "postfix", f"smtpd_milters = unix:{site.folder}/socket"))
    with postfix.smtp() as client:
        for step, argument in (("MAIL", "FROM:<ann@example.com>"), ("RCPT", "TO:<bo@example.test>")):
            assert client.docmd(step, argument)[0] == 250
            if step == signalled_after:
                serve.send(signal.SIGTERM)
                time.sleep(0.3)
        time.sleep(1.5)
        _, reply = client.data(as_bytes(fields(1)).replace(b"\n", b"\r\n"))
    assert postfix.delivered(reply.split()[-1].decode())["X-AWL-Score"] == "1.000"
