"""serve's own runs of expire."""

import signal

from tests.support.mail import fields


def old_records(store):
    return [record for record in store.records() if "cy@example.org" in record.key.owner]


def test_old_senders_go_once_it_is_turned_on_and_new_ones_stay(site):
    site.configure(awl={"model": "reputation"})
    site.run("replay", "--learn", site.write("old", fields(sender="cy@example.org", date="1 Jan 2020 10:00 +0000")))
    store = site.store()
    assert old_records(store)
    serve = site.start()
    site.send(fields(2))
    site.configure(milter={"expire_days": 30})
    serve.send(signal.SIGHUP)
    assert "needs a restart" not in serve.wait_for_log("expire: Removed")
    assert not old_records(store)
    assert site.send(fields(2))["count"] != "0"
    assert serve.stop() == 0


def test_a_failure_is_logged_and_mail_is_still_judged(site):
    serve = site.configure(milter={"expire_days": 30}).start()
    site.ini.write_text("[milter]\nexpire_dais = 30\n")
    assert "unknown setting expire_dais" in serve.wait_for_log("expire failed, and is tried again in an hour")
    assert site.configure().send(fields(2))["count"] == "0"
