"""Records in a site's own PersistentAddrList."""

import pytest

from awl.history import SITE
from awl.records import Record, RecordKey
from awl.stores.checker import CustomStore
from tests.awl.test_judge import DictList


def put(store, key, record):
    store.change([key], lambda _: {key: record})
    return store.find_records([key]).get(key)


def test_a_reports_note_is_kept_replaced_and_removed():
    own, key = DictList(), RecordKey(SITE, "!reports@site", "r:1")
    store = CustomStore(own)
    for note in ("~" * 45, "abcdef", "abcdefg", "", "0", "0123456789" * 4):
        record = Record(key, 1, 2, 1e9, note)
        assert put(store, key, record) == record
        own.data = {name: (count, float(f"{total:.15g}")) for name, (count, total) in own.data.items()}  # as Perl would
        assert store.find_records([key]) == {key: record}
    assert (put(store, key, None), own.data) == (None, {})


@pytest.mark.parametrize("owner", ["ann@example.com", "!traits", "reports@site"])
def test_other_records_are_three_entries_without_a_note(owner):
    own, key = DictList(), RecordKey(SITE, owner, "r:1")
    assert put(CustomStore(own), key, Record(key, 1, 2, 1e9, "note")) == Record(key, 1, 2, 1e9)
    assert [name.rpartition(":")[2] for name in own.data] == ["weight", "total", "time"]
