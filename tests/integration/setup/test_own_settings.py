"""What setup chooses in the INI file."""

import pytest

from tests.support.process import ROOT, snippet
from tests.support.setup import Trial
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


def test_a_list_with_history_keeps_its_keys(trial):
    trial.replay("--learn", ROOT / "examples")
    said = trial.setup("--apply").out
    assert chosen(trial) == ("earliest", "awl", False, [])
    assert "    trusted_networks = 192.0.2.25/32 2001:db8::/48" in said


def test_a_diff_shows_no_password(trial):
    trial.ini.write_text(trial.ini.read_text() + "password = turnip\n")
    assert "turnip" not in trial.setup().out
