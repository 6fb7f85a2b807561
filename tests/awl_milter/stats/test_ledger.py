from awl.history import DAY, SITE
from awl.stores.overlay import OverlayStore
from awl_milter.stats.ledger import HOUR, ChangedVerdict, Ledger

TODAY = 20_000
NOW = TODAY * DAY + 12 * HOUR


def test_what_senders_can_multiply_is_bounded_and_all_expires():
    store = OverlayStore()
    ledger = Ledger(store, SITE)
    for number in range(500):
        now = NOW + number
        changes = [
            ChangedVerdict(now, name, 6, 3, False, "1A") for name in ("often@example.com", f"{number}@example.com")
        ]
        ledger.add([((TODAY, "messages"), 2)], [((int(now // HOUR), f"origin:{number}"), 1)], changes, now)
        ledger.trim(now, [TODAY])
    (day,) = ledger.days(TODAY, TODAY)
    assert (day.counts["messages"], len(day.senders), day.senders["often@example.com"]) == (1000, 100, (500, 0))
    assert min(change.time for change in day.changes) == NOW + 490
    assert len(list(store.records())) == 1 + 100 + 20 + 5 + 1

    ledger.trim(NOW + 89 * DAY)
    assert len(list(store.records())) == 122
    ledger.trim(NOW + 90 * DAY)
    assert not list(store.records())


def test_recent_mail_is_the_latest_hours_that_have_enough():
    ledger, hour = Ledger(OverlayStore(), SITE), int(NOW // HOUR)
    ledger.add([], [((hour - age, "count:messages"), count) for age, count in ((0, 5), (3, 30), (9, 900))], [], NOW)
    assert [ledger.recent(NOW + later * HOUR, 20).counts["messages"] for later in (0, 21, 24)] == [35, 5, 0]


def test_a_long_address_keeps_its_domain():
    ledger = Ledger(OverlayStore(), SITE)
    names = ["x" * 300 + "@example.com", "猫" * 300 + "@example.org", "a@" + "猫" * 300 + ".example"]
    ledger.add([((TODAY, "messages"), 3)], [], [ChangedVerdict(NOW, name, 6, 3, False, "1A") for name in names], NOW)
    (day,) = ledger.days(TODAY, TODAY)
    expected = ["x" * 30 + "..@example.com", "猫" * 8 + "..@example.org", "..@" + "猫" * 8 + ".example"]
    assert [change.address for change in day.changes] == list(day.senders) == expected
