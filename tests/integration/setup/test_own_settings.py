"""What setup chooses in the INI file."""

import json

import pytest

from tests.support.process import ROOT, snippet, wait_for
from tests.support.setup import Trial, flowed
from tests.support.site import Site
from tests.support.stock import append, edit


@pytest.fixture
def trial(folder):
    with Trial(folder) as trial:
        append(trial.main, "smtpd_milters = inet:localhost:11332")
        trial.postfix.merge_main(
            "mynetworks = 127.0.0.0/8 [::ffff:127.0.0.0]/104 10.0.0.0/8 192.0.2.25 [2001:db8::]/48"
        )
        yield trial


def chosen(trial):
    policy = trial.config.policy
    return policy.origin, policy.model, policy.count_once, [str(network) for network in policy.trusted_networks]


def test_an_empty_list_is_new_and_the_samples_comments_stay(trial):
    names = {"/var/lib/awl-milter": trial.folder, "8895": trial.port, "8894": trial.guard_port}
    trial.ini.write_text(sample := snippet("awl-milter.ini", names))
    trial.store()
    trial.setup("--apply")
    assert chosen(trial) == ("trusted", "reputation", True, ["192.0.2.25/32", "2001:db8::/48"])
    lines = zip(sample.splitlines(), trial.ini.read_text().splitlines(), strict=True)
    assert {old.split()[0] for old, new in lines if old != new} == {
        *("model", "origin", "trusted_networks", "count_once"),
        *("recipient_delimiter", "rewrite_spam_headers", "mark_own_mail"),
    }
    action = trial.config.actions
    assert (action.rewrite_spam_headers, action.mark_own_mail) == ("rescued", False)

    edit(trial.ini, {"model = reputation": "model = awl"})
    assert "There is nothing to change." in trial.setup().out


def test_the_admins_values_stay_even_if_they_are_the_defaults(trial):
    trial.configure(awl={"Model": "awl  # for SpamAssassin", "trusted-networks": "203.0.113.1,\n  203.0.113.2"})
    trial.setup("--apply")
    assert chosen(trial) == ("trusted", "awl", True, ["203.0.113.1/32", "203.0.113.2/32"])


def test_a_list_with_history_keeps_its_keys_until_the_admin_chooses(trial, folder):
    with Site(folder / "other") as other:
        other.replay("--learn", ROOT / "examples")
    trial.run("block", "pest@example.org")
    trial.run("copy", other.folder / "list", trial.folder / "list")
    said = trial.setup("--apply").out
    assert chosen(trial) == ("earliest", "awl", False, [])
    assert "    trusted_networks = 192.0.2.25/32 2001:db8::/48" in said
    assert "The model is awl, since the list holds history under SpamAssassin's rule" in flowed(said)
    assert "--model reputation" in flowed(trial.setup().out)
    assert "The model is reputation" in trial.setup("--apply", "--model", "reputation").out
    assert chosen(trial) == ("earliest", "reputation", False, [])


@pytest.mark.parametrize("has_live_mail", [False, True])
def test_a_trial_or_an_order_is_no_reason_to_keep_the_model_but_live_mail_is(trial, has_live_mail):
    trial.replay("--learn", ROOT / "examples")
    trial.run("block", "pest@example.org")
    trial.start()
    if has_live_mail:
        trial.send([("From", "ann@example.com"), ("X-Spam-Score", "1")], "203.0.113.9")
        wait_for(lambda: json.loads(trial.run("stats", "--json").out)["messages"], "the count")
    said, model = flowed(trial.setup("--apply").out), "awl" if has_live_mail else "reputation"
    assert trial.config.policy.model == model and f"The model is {model}, since" in said
    assert ("live mail has been judged" in said) == has_live_mail
    received = ("Received", "from out.example.org (out.example.org [203.0.113.9]) by mx.example.test with ESMTP")
    pest = trial.write("pest.eml", [received, ("From", "pest@example.org"), ("X-Spam-Score", "0")])
    assert trial.replay(pest)[0]["adjusted"] > 5


def test_a_site_keeps_its_mode_until_another_is_asked_for(trial):
    said = trial.setup("--apply", "--watch").out
    assert "learn --mailboxes" in said and "replay --mailboxes" in said and "note  the site only watches" in said
    assert "There is nothing to change." in trial.setup("--apply").out and trial.config.actions.mode == "watch"
    assert "not both" in trial.setup("--apply", "--watch", "--act", status=2).err
    assert "only watches" not in trial.setup("--apply", "--act").out and trial.config.actions.mode == "act"


def test_a_watch_that_cannot_be_written_down_changes_nothing(trial):
    before = trial.state()
    said = trial.setup("--apply", "--watch", status=1, env={"AWL_MILTER_CONFIG": "", "HOME": str(trial.folder)}).err
    assert "no INI file in which to set mode = watch" in said and trial.state() == before


def test_a_diff_shows_no_password(trial):
    trial.ini.write_text(trial.ini.read_text() + "password = turnip\n")
    assert "turnip" not in trial.setup().out
