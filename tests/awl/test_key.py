import pytest

from awl import Policy
from awl.key import fold_address, network_base
from awl.message import Client
from awl.network import ip_text, is_public, parse_ip
from awl.reading.facts import read_facts
from awl_milter.settings.values import network
from tests.support.mail import message, received


@pytest.mark.parametrize(
    ("ip", "bits", "base"),
    [
        ("203.0.113.9", 16, "203.0"),
        ("203.0.113.0", 32, "203.0.113.0"),
        ("203.0.113.9", 20, "203.0.112"),
        ("203.0.0.9", 24, "203"),
        ("203.0.113.9", 0, "0"),
        ("2001:db8:a:b::25", 48, "2001:0DB8:000A::"),
        ("2001:db8::25", 48, "2001:0DB8::"),
        ("2001:db8::25", 0, "0000::"),
        ("2001:db8::25", 128, "2001:0DB8:0000:0000:0000:0000:0000:0025"),
    ],
)
def test_base(ip, bits, base):
    assert network_base(parse_ip(ip), bits, bits) == base


def test_only_ascii_letters_fold_and_separators_go():
    assert fold_address("ÅNN\0;'\"!|\udcc5@Example.COM") == "Ånn______\udcc5@example.com"


@pytest.mark.parametrize(
    "text", ["198.51.100.7", "2001:db8::9", "2001:db8:0:1:1:1:1:1", "2001:db8::1:0:0:1", "::1", ""]
)
def test_an_address_is_written_in_its_shortest_form(text):
    assert ip_text(parse_ip(text)) == text


def test_which_addresses_are_public():
    private = "0.1.2.3 10.0.0.0 100.64.0.0 100.127.255.255 127.0.0.1 169.254.1.1 172.31.255.255 192.168.0.1 224.0.0.0"
    private += " 255.255.255.255 :: ::1 fe80::1 febf::1 fc00:: fd12::1 ff02::1 ::ffff:10.0.0.1"
    public = "9.255.255.255 11.0.0.0 100.128.0.0 172.32.0.0 192.0.2.1 203.0.113.9 223.255.255.255 2001:db8::1 fec0::1"
    assert [ip for ip in f"{private} {public}".split() if is_public(parse_ip(ip))] == public.split()


def base(hops, client=None, extra=(), **policy):
    lines = [hop if isinstance(hop, tuple) else received(hop) for hop in hops]
    return read_facts(message(ip=None, extra=[*lines, *extra], client=client), Policy(**policy)).sender.slot.base


def connected(ip, authenticated=False):
    return Client(parse_ip(ip), authenticated)


WEBMAIL = [("X-Originating-IP", "[192.0.2.1]")]


def test_earliest_takes_the_oldest_public_hop():
    assert base(["198.51.100.7", "203.0.113.9", "10.1.2.3", "fd12::1"]) == "203.0"
    assert base(["198.51.100.7"], extra=WEBMAIL) == "192.0"
    assert base(["198.51.100.7"], extra=WEBMAIL, origin_headers=()) == "198.51"
    assert base(["10.0.0.1"], connected("198.51.100.7")) == "198.51"
    assert base(["203.0.113.9"], connected("198.51.100.7")) == "203.0"
    assert base(["192.168.1.5"]) == base([]) == base([], Client()) == "none"


def test_trusted_takes_the_newest_hop_that_is_not_ours():
    trusted = {"origin": "trusted", "trusted_networks": (network("198.51.100.0/24"), network("2001:db8::/64"))}
    assert base(["192.0.2.1"], connected("203.0.113.9"), WEBMAIL, **trusted) == "203.0"
    assert (
        base(["2001:db8::1", "10.0.0.1", "203.0.113.9", "192.0.2.1"], connected("198.51.100.7"), **trusted) == "203.0"
    )
    assert base(["203.0.113.9", "192.0.2.1"], **trusted) == "203.0"


def test_the_sites_own_mail_has_a_base_that_no_outsider_can_get():
    login = received("203.0.113.9", "ESMTPSA")
    for origin in ("earliest", "trusted"):
        assert base(["192.0.2.1"], connected("203.0.113.9", True), origin=origin) == "local"
    assert base([], connected("10.0.0.1"), WEBMAIL, origin="trusted") == "local"
    assert base(["192.0.2.1"], Client(), origin="trusted") == "local"
    assert base([login], connected("10.0.0.1"), origin="trusted") == "local"
    assert base([login], connected("192.0.2.1"), origin="trusted") == "192.0"


both_origins = pytest.mark.parametrize("origin", ["earliest", "trusted"])
LOGIN = received("203.0.113.9", "ESMTPSA")
WRAPPER = ("Received", "from localhost by mx.example.net\n\twith SpamAssassin (version 4.0.1); date")
PICKUP = ("Received", "by mx.example.net (Postfix, from userid 109) id 1; date")
NAT = {"untrusted_networks": (network("172.18.0.0/16"),)}


@both_origins
def test_a_login_ahead_of_a_filter_counts_and_no_sender_can_pose_as_one(origin):
    for client in (connected("127.0.0.1"), None):
        assert base([received("127.0.0.1"), PICKUP, LOGIN], client, origin=origin) == "local"
        assert base([received("127.0.0.1"), received("203.0.113.7"), LOGIN], client, origin=origin) == "203.0"
    assert base([LOGIN], connected("172.18.0.1"), origin=origin, **NAT) != "local"


@both_origins
@pytest.mark.parametrize("mailbox", ["pop.example.org [192.0.2.80]", "pop.example.org"])
def test_a_login_where_the_mail_was_fetched_from_is_not_ours(origin, mailbox):
    fetch = ("Received", f"from {mailbox} by localhost with POP3 (fetchmail-6.4.37)")
    assert base([fetch, LOGIN], connected("127.0.0.1"), origin=origin) == "203.0"
    assert base([fetch], connected("127.0.0.1"), origin=origin) == "none"


@both_origins
@pytest.mark.parametrize("delivery", [received("10.0.0.2", "LMTPA"), received("192.0.2.25", "LMTP")])
def test_delivery_by_lmtp_is_neither_a_login_nor_an_origin(origin, delivery):
    assert base([delivery, "198.51.100.7"], origin=origin) == "198.51"
    assert base([delivery, LOGIN], origin=origin) == ("local" if origin == "trusted" else "203.0")
    assert base([delivery, "10.0.0.9"], origin=origin) in ("local", "none")


@both_origins
def test_a_nat_is_neither_the_site_nor_nowhere(origin):
    assert base([], connected("172.18.0.1"), origin=origin, **NAT) == "172.18"
    assert base(["127.0.0.1", "172.18.0.1"], origin=origin, **NAT) == "172.18"
    assert base([], connected("172.18.0.1", True), origin=origin, **NAT) == "local"
    below = base(["198.51.100.7"], connected("172.18.0.1"), origin=origin, **NAT)
    assert below == ("172.18" if origin == "trusted" else "198.51")


@both_origins
@pytest.mark.parametrize(
    ("client", "above", "wrapped"),
    [
        (None, [], True),
        (Client(), [], True),
        (connected("127.0.0.1"), [PICKUP], True),
        (connected("192.0.2.1"), [], True),  # our gateway
        (connected("198.51.100.7"), [], False),
        (connected("172.18.0.1"), [], False),
        (connected("127.0.0.1"), [received("198.51.100.7")], False),
        (connected("127.0.0.1"), [LOGIN], False),
    ],
)
def test_only_our_own_scanner_can_wrap_a_message(origin, client, above, wrapped):
    policy = Policy(origin=origin, trusted_networks=(network("192.0.2.1"),), **NAT)
    facts = read_facts(message(9, ip=None, extra=[*above, WRAPPER], client=client), policy)
    assert (facts.skipped, facts.needs_store) == (("wrapped", False) if wrapped else (None, True))
    assert facts.unchanged().spam


def test_a_helo_in_an_origin_header_is_a_claim():
    name = "X-MS-Exchange-CrossTenant-OriginalAttributedTenantConnectingIp"
    assert base(["198.51.100.7"], extra=[(name, "TenantId=0;Ip=[203.0.113.5];Helo=[192.0.2.99]")]) == "203.0"


@both_origins
def test_a_relay_that_logs_in_does_not_make_outside_mail_local(origin):
    ours = {"origin": origin, "trusted_networks": (network("203.0.113.9"),)}
    assert base(["127.0.0.1", LOGIN, "198.51.100.7"], **ours) == "198.51"
    assert base(["198.51.100.7"], connected("203.0.113.9", True), **ours) == "198.51"
    assert base(["127.0.0.1", LOGIN], **ours) == base([], connected("203.0.113.9", True), **ours) == "local"
    assert base(["127.0.0.1", received("10.0.0.2", "ESMTPSA"), "198.51.100.7"]) == "198.51"


@both_origins
def test_lmtp_from_outside_is_a_hop_like_any_other(origin):
    assert base(["127.0.0.1", received("203.0.113.7", "LMTP"), LOGIN], origin=origin) == "203.0"
