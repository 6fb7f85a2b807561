import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from awl.reading import received
from awl.reading.received import parse_received

PEER = "203.0.113.9"


@pytest.mark.parametrize(
    "line",
    [
        "from out.example.com (out.example.com [203.0.113.9]) by mx.example.net (Postfix) with ESMTPS id 1; date",
        "from [192.0.2.1] (unknown [203.0.113.9]) by mx.example.net (Postfix) with ESMTP",
        "from 192.0.2.1 (192.0.2.2.dyn.example.com [203.0.113.9] (may be forged)) by mx",
        "from [203.0.113.9] (port=4711 helo=[192.0.2.1]) by mx.example.net with esmtp (Exim 4.96)",
        "from [203.0.113.9] (helo=192.0.2.1) by mx",
        "from h.example.com ([203.0.113.9]:40112 helo=[192.0.2.1] ident=a 192.0.2.2) by mx",
        "from unknown (HELO 192.0.2.1) (203.0.113.9) by mx.example.net with SMTP",
        "from unknown (HELO [192.0.2.1]) (ann@203.0.113.9) by mx",
        "from 203.0.113.9 (EHLO 192.0.2.1) by mx",
        "from a.example.com (203.0.113.9) by b.example.net (198.51.100.7) with Microsoft SMTP Server",
        "from a (a [203.0.113.9])\n\t(using TLSv1.3 with cipher X (256/256 bits))\n\t(Client CN 192.0.2.1)\n\tby mx",
        "from a (a [::ffff:203.0.113.9]) by mx",
        "from a (a [IPv6:::FFFF:cb00:7109]) by mx",
        "from a ([192.0.2.1]@h.example.com [203.0.113.9]) by mx",
        "from [192.0.2.1] (client [203.0.113.9]) by mx",
        "from by (unknown [203.0.113.9]) by mx",
        "from  (unknown [203.0.113.9]) by mx",
        "from a.example.com [203.0.113.9] by mx",
        "from a.example.com([203.0.113.009]) by mx",
        "FROM a (a[203.0.113.9] BY mx (192.0.2.1) WITH SMTP",
        "from 203.0.113.9 (proxying for 192.0.2.1) by web.example.net with HTTP",
        "from desk.example.com (/203.0.113.9) by gw.example.com with ESMTP",
        "from desk (desk.example.com/203.0.113.9:4711) by gw.example.com with ESMTP",
        "from name (HELO [192.0.2.1]) ([203.0.113.9]) by mx",
        "from [203.0.113.9] by web.example.net via HTTP",
    ],
)
def test_takes_the_peer(line):
    assert str(parse_received(line).address) == PEER


@pytest.mark.parametrize("literal", ["IPv6:2001:db8::25", "2001:DB8:0:0::25", "2001:db8::25%eth0"])
def test_ipv6(literal):
    assert str(parse_received(f"from a (a [{literal}]) by mx").address) == "2001:db8::25"


@pytest.mark.parametrize(
    "line",
    [
        "",
        "by 2002:a05:6a10:1234:b0:5d1:aaaa:bbbb with SMTP id x1csp2",
        "(from ann@203.0.113.9) by mx",
        "from desk by out.example.com (Mailer 8.13.4.2) with ESMTP",
        "from desk (Mailer/8.13.4.2) by out.example.com",
        "from desk by [203.0.113.9] with ESMTP",
        "from 203.0.113.9.dyn.example.com (203-0-113-9.example.com) by mx",
        "from a (HELO 203.0.113.9) by mx",
        "from 203.0.113.9 (unverified) by mx",
        "from [203.0.113.9] (unknown [unknown]) by mx",
        "from a (a [203.0.113.999]) by mx.example.net with SMTP;",
        "from pop.example.org [192.0.2.80] by localhost with POP3 (fetchmail-6.4.37)",
        "from a (a.example.org [192.0.2.80]) by mx.example.net with IMAP; date",
    ],
)
def test_names_no_peer(line):
    assert parse_received(line) is None


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("by mx.example.net with ESMTPSA id 1", True),
        ("(using TLS with cipher X) by mx (Exim) with esmtpa;", True),
        ("by mx.example.net with ESMTPS id 1", False),
        ("by imap.example.net (Cyrus 3.6.1) with LMTPA;", False),
        ("(with ESMTPSA) by mx with ESMTP for <with ESMTPSA>", False),
    ],
)
def test_knows_a_client_that_logged_in(rest, expected):
    assert parse_received(f"from a (unknown [{PEER}]) {rest}").authenticated is expected


@given(st.from_regex(received._USUAL), st.sampled_from(["", "id 1; date", "(a (b", "by x with pop3"]))
def test_the_quick_path_agrees_with_the_grammar(start, rest):
    line = (start + rest).lower()
    assert received.parse_relay_or_fetch(line) == received._parse_clauses(line)


HELO_PIECES = ["192.0.2.1", "[10.0.0.1]", ",", "[", "]", "by", "id", "with", "esmtpa", "pop3", "helo", "?", "a"]


@given(st.lists(st.sampled_from(HELO_PIECES), min_size=1).map("".join))
@example("198.51.100.7,by")
@example("[10.0.0.1],with,esmtpa")
def test_no_helo_name_changes_the_hop(helo):
    for peer in (f"{helo} (unknown [{PEER}])", f"[{PEER}] (helo={helo})", f"unknown (HELO {helo}) ({PEER})"):
        hop = parse_received(f'from {peer} (Client CN "by a with pop3") by mx with ESMTP for <"("@example.net>; date')
        assert (str(hop.address), hop.authenticated) == (PEER, False)
