import pytest

from awl import Headers, Message, Policy
from awl.reading.facts import read_facts
from tests.support.mail import fields

ALLOWED = "DMARC_POLICY_ALLOW(-0.50)[example.com,reject]"
SIGNED = "R_DKIM_ALLOW(-0.20)[example.com:s=s1]"
UNCHECKED = "DMARC_NA(0.00)[example.com]", "R_DKIM_NA(0.00)[]"


def status(tests):
    return [("X-Spam-Status", f"No, score=1.0 required=5.0 tests={tests}")]


def symbols(*found):
    return [("X-Spamd-Result", ";\n\t".join(["default: False [1.00 / 15.00]", *found]))]


def results(text, server="mx.example.net"):
    return [("X-Spam-Score", "1"), ("Authentication-Results", f"{server}; {text}")]


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        (status("DKIM_SIGNED,DKIM_VALID,\n\tDKIM_VALID_AU autolearn=no"), "pass"),
        (status("DMARC_PASS"), "pass"),
        (status("[BAYES_00=-1.9,\n\tDKIM_VALID_AU=-0.1, SPF_PASS=-0.001] autolearn=no"), "pass"),
        (status("DKIM_VALID,SPF_PASS"), "none"),
        (status("T_DKIM_VALID_AU,DKIM_VALID_AUX"), "none"),
        (status("none autolearn=no subject=DKIM_VALID_AU,DMARC_PASS"), "none"),
        *((status(f"DKIM_VALID,{rule}"), "fail") for rule in ("DMARC_NONE", "DMARC_QUAR", "DMARC_REJECT=2")),
        (status("DMARC_MISSING") + status("DMARC_PASS"), "none"),
        ([*status("DKIM_VALID_AU"), ("From", "forger@example.org")], "none"),
        ([("X-Spam-Score", "1"), ("X-Spam-Report", "tests=DKIM_VALID_AU")], "none"),
        (symbols(ALLOWED), "pass"),
        (symbols(UNCHECKED[0], "R_DKIM_ALLOW(-0.20)[example.net:s=a,mail.example.com:s=b]"), "pass"),
        (symbols(UNCHECKED[0], "R_DKIM_ALLOW(-0.20)[example.net:s=example.com]"), "none"),
        (symbols("DMARC_POLICY_ALLOW(-0.50)[example.org,none]"), "none"),
        (symbols("DMARC_POLICY_SOFTFAIL(0.10)[example.com : No valid SPF, No valid DKIM,none]"), "fail"),
        (symbols(f"QUOTE(0.00)[x; {ALLOWED}]"), "none"),
        (symbols(f"QUOTE(0.00)[x];\n\t{ALLOWED}; {SIGNED}", *UNCHECKED), "none"),
        (symbols("QUOTE(0.00)[DMARC_POLICY_REJECT(2.00)]", ALLOWED), "pass"),
        (status("DKIM_VALID_AU,DMARC_NONE"), "pass"),
        *((status(rule), "fail") for rule in ("DMARC_FAIL_NONE", "KAM_DMARC_REJECT", "KAM_DMARC_QUARANTINE")),
        (status("KAM_DMARC_STATUS"), "none"),
        (status("ARC_VALID,DMARC_PASS"), "none"),
        ([*status("DMARC_PASS"), ("ARC-Seal", "i=1")], "none"),
        (status("ARC_VALID,DKIM_VALID_AU,DMARC_PASS"), "pass"),
        ([("X-Spam-Score", "1 (+) Content preview: tests=DKIM_VALID_AU")], "none"),
        (symbols("DMARC_POLICY_ALLOW_WITH_FAILURES(-0.50)[]", ALLOWED), "pass"),
        (symbols("R_DKIM_REJECT(1.00)[example.org:s=a]", SIGNED), "pass"),
        ([*symbols("A(1.00)[[a]; b(c)]", SIGNED), ("Subject", "=?utf-8?q?=5Ba=5D=3B_b(c)?=")], "pass"),
        *(
            ([*symbols("A(1.00)[]", SIGNED), header], "none")
            for header in (
                ("Reply-To", r'"]"(a)"\; R_DKIM_ALLOW(-0.20)[example.com:s=s1"@example.org'),
                ("X-Any", "=?utf-8?b?XTsgQSgwLjAwKVs=?="),
                ("X-Any", "=?utf-8?q?=3D=3Futf-8=3Fb=3FXTsgQSgwLjAwKVs=3D=3F=3D?="),
                ("X-Any", "=?utf-7?q?+AF0AOw-?="),
                ("DKIM-Signature", "d=example.org; s=a,example.com"),
            )
        ),
        ([*symbols("OPTIONS_ESCAPED(0.00)[]", "A(1.00)[]", SIGNED), ("X-Any", "]; A(0.00)[")], "pass"),
        ([*symbols("A(1.00)[]", "OPTIONS_ESCAPED(0.00)[]", SIGNED), ("X-Any", "]; A(0.00)[")], "none"),
        ([*symbols("A(1.00)[]; B(0.00){]", "DMARC_POLICY_REJECT(2.00)[]", "C(0.00)[}[]"), ("X-Any", "];()[")], "fail"),
        (results("dkim=pass header.d=example.com"), "pass"),
        (results("dkim=pass header.d=example.net; spf=pass smtp.mailfrom=example.com"), "none"),
        (results("dmarc=pass (p=reject) header.from=example.com"), "pass"),
        (results('dmarc=pass reason="x header.from=example.com" header.from=example.org'), "none"),
        (results("dmarc=fail header.from=example.com"), "fail"),
        (results("dmarc=pass header.from=example.com", "mx.example.org"), "none"),
    ],
)
@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_what_the_sites_own_checks_say_of_the_from_domain(headers, expected, model):
    policy = Policy(model=model, authserv_ids=("mx.example.net",))
    facts = read_facts(Message(Headers(fields(None, extra=headers))), policy)
    assert (facts.score, facts.authentication.value) == (1, expected)


@pytest.mark.parametrize(
    ("sender", "signer", "expected"),
    [
        ("a@x.example.co.uk", "example.co.uk", "pass"),
        ("a@example.co.uk", "co.uk", "none"),
        ("a@ä.example", "xn--4ca.example", "pass"),
    ],
)
def test_a_verified_signature_counts_if_the_same_owner_made_it(sender, signer, expected):
    message = Message(Headers(fields(1, sender)), verified_signers=[signer])
    assert read_facts(message, Policy()).authentication.value == expected


@pytest.mark.parametrize(
    ("author", "expected"),
    [
        ("Ann (a(b) <x@example.org>) <ann@example.com>", "none"),
        ("(a(b) <x@example.com(c).example.org>) <ann@example.com>", "none"),
        ("ann@example.com <Ann@Example.com>", "pass"),
        ('"bo@example.org via Talk" <talk@example.com>', "pass"),
    ],
)
def test_spamassassins_word_counts_only_if_from_has_one_domain(author, expected):
    message = Message(Headers([("From", author), *status("DKIM_VALID_AU")]))
    assert read_facts(message, Policy()).authentication.value == expected


@pytest.mark.parametrize("text", ["]; AWL(0.00)[", " WHITELISTED tests=", " (whitelisted), ", " required=0.5 "])
@pytest.mark.parametrize(
    "header",
    [
        "default: False [1.00 / 15.00]; A(1.00)[{}]",
        "Spam detection results: 1\n\tA 1.0 Quotes {}",
        "1.0 (+) Content preview: {}",
        "No, score=1.0 tests=A subject={}",
    ],
)
def test_quoted_text_gives_no_skip_and_no_threshold(header, text):
    facts = read_facts(Message(Headers(fields(None, extra=[("X-Spam-Score", header.format(text))]))), Policy())
    assert (facts.score, facts.skipped, facts.required >= 5) == (1, None, True)
