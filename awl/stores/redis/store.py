"""A list in Redis, Valkey or Redis Cluster. redis.lua holds the writes.

A key is `TABLE:1:{TAG}KIND`, then its user, owner and name, each after a NUL. The 1 is the format.
The tag comes from the address or other owner, so that all of a sender's keys share a hash slot.

In a cluster an update is one atomic call for each owner. The sender's call and those that only read go out in one
round. The rare adds to other owners follow in a second, unless the receipt was there. A call whose fate is unknown is
never repeated.
"""

import hashlib
import json
import math
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import resources
from itertools import islice
from typing import Any

import redis
from redis.cluster import RedisCluster

from awl.history import DAY, LONGEST_ADDRESS, Entry, EntrySlot
from awl.key import to_bytes, to_text
from awl.records import SEEN, SEEN_DAYS, Record, RecordKey, fit, never_expires, record_key
from awl.stores.base import Item, RecordEdit, Size, Snapshot, Store, Update, chunks
from awl.stores.errors import StoreError
from awl.stores.location import Location, StoreOptions
from awl.stores.redis.cluster import REFUSALS, by_owner, send_round
from awl.stores.redis.connecting import connector

_SCRIPT = resources.files("awl.stores.redis").joinpath("redis.lua").read_text("utf-8")
_SHA = hashlib.sha1(_SCRIPT.encode(), usedforsecurity=False).hexdigest()
_ERRORS = (redis.RedisError, redis.exceptions.RedisClusterException, OSError)
_PAGE, _SAMPLE, _MOST_TRIES = 500, 20_000, 5000


def _field(slot: EntrySlot) -> bytes:
    return to_bytes(f"{slot.base}|{slot.signer}")


def _pack(entry: Entry) -> str:
    return f"{entry.messages} {entry.total!r} {int(entry.used or 0)}"


def _unpack(user: str, address: str, field: bytes, value: bytes) -> Entry:
    base, _, signer = to_text(field).rpartition("|")
    count, total, used = (*value.split(), None, None, None)[:3]
    when = float(used) if used and used.isdigit() else None
    return Entry.checked(EntrySlot(user, address, base, signer), count, total, when or None)


def _wanted(update: Update) -> list[RecordKey]:
    written = [*update.adds, *([update.receipt] if update.receipt else [])]
    return list(dict.fromkeys([*(record.key for record in written), *update.reads]))


def _values(update: Update, reply: Any) -> dict[RecordKey, bytes | None]:
    return dict(zip(_wanted(update), reply[0], strict=True))


def _snapshot(update: Update, reply: Any) -> Snapshot:
    receipt, slot, found = update.receipt, update.slot, reply[1]
    records = {key: Record.unpack(key, value) for key, value in _values(update, reply).items() if value}
    entries = [_unpack(*slot[:2], *pair) for pair in zip(found[::2], found[1::2], strict=True)] if slot else []
    return Snapshot(records, records.get(receipt.key) if receipt else None, [e for e in entries if not e.damage])


def _checked(replies: list[Any]) -> list[Any]:
    """Raise the first error, or rather a failure than a refusal that was left because of it."""
    if errors := [reply for reply in replies if isinstance(reply, Exception)]:
        raise min(errors, key=lambda error: isinstance(error, REFUSALS))
    return replies


class RedisStore(Store):
    def __init__(self, location: Location, options: StoreOptions) -> None:
        self.name = str(location)
        self._location = location
        self._prefix = f"{options.table}:1:".encode()
        self._ttl = math.ceil(options.ttl_days * DAY)
        self._timeout = options.timeout
        self._refreshing = threading.Lock()
        self._is_cluster = False  # until it has connected, there are no slots to refresh
        with self._explained():
            self._client = connector(location, options)()
            self._is_cluster = isinstance(self._client, RedisCluster)
            if not self._is_cluster:
                self._client.ping()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _ERRORS as error:
            if self._is_cluster and self._refreshing.acquire(blocking=False):
                threading.Thread(target=self._refresh_slots, daemon=True).start()
            raise StoreError(self._location.explain(error)) from None

    def _refresh_slots(self) -> None:
        """Learn of a failover. A dead node can make this slow, so no message waits for it."""
        with suppress(*_ERRORS):
            self._client.nodes_manager.initialize()
        time.sleep(0.2)
        self._refreshing.release()

    def _key(self, kind: str, user: str, owner: str, *name: str) -> bytes:
        tag = zlib.crc32(record_key("", owner, "").owner.encode())
        return b"%s{%08x}%s" % (self._prefix, tag, to_bytes("\0".join((kind, user, owner, *name))))

    def _record_keys(self, key: RecordKey) -> list[bytes]:
        """The record's key, and for an address's record the index that `replace` finds it by."""
        return [self._key("r", *key), *([self._key("i", key.user, key.owner)] if "@" in key.owner else [])]

    def _ttl_of(self, key: RecordKey) -> int:
        if never_expires(key):
            return 0
        return int(min(self._ttl or math.inf, SEEN_DAYS * DAY)) if key.name.startswith(SEEN) else self._ttl

    def _command(self, operation: str, keys: Sequence[bytes], *arguments: Any) -> tuple[Any, ...]:
        return (len(keys), *keys, operation, self._ttl, int(time.time()), *arguments)

    def _call(self, operation: str, keys: Sequence[bytes], *arguments: Any) -> Any:
        with self._explained():
            return self._run(self._command(operation, keys, *arguments))

    def _run(self, command: tuple[Any, ...]) -> Any:
        try:
            return self._client.evalsha(_SHA, *command)
        except redis.exceptions.NoScriptError:  # the server is new, or has restarted
            return self._client.eval(_SCRIPT, *command)

    def _round(self, commands: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each call's reply or error. None runs twice."""
        replies = send_round(self._client, [(c[1], ("EVALSHA", _SHA, *c)) for c in commands], self._timeout)
        for position, reply in enumerate(replies):
            if isinstance(reply, REFUSALS):
                try:
                    replies[position] = self._run(commands[position])  # which follows the slot to its node
                except _ERRORS as error:
                    replies[position] = error
                    break  # each of the rest could take as long to fail
        return replies

    def _pipeline(self, commands: Sequence[tuple[Any, ...]]) -> list[Any]:
        with self._explained():
            pipeline = self._client.pipeline(transaction=False)
            for command in commands:
                pipeline.execute_command(*command)
            return list(pipeline.execute())

    def _call_all(self, commands: Sequence[tuple[Any, ...]]) -> list[Any]:
        with self._explained():
            self._client.script_load(_SCRIPT)
        return self._pipeline([("EVALSHA", _SHA, *command) for command in commands])

    def update(self, update: Update) -> Snapshot:
        if update.slot:
            self._adopt_shortened(*update.slot[:2])
        parts = by_owner(update) if self._is_cluster else [update]
        with self._explained():
            if len(parts) <= 1:
                replies = [self._run(self._update_command(part)) for part in parts]
            else:
                first_round = [parts[0], *(Update(reads=_wanted(part), slot=part.slot) for part in parts[1:])]
                replies = _checked(self._round([self._update_command(part) for part in first_round]))
            found = [_snapshot(part, reply) for part, reply in zip(parts, replies, strict=True)]
            adding = [part for part in parts[1:] if part.adds or part.score is not None]
            if adding and found[0].receipt is None:
                _checked(self._round([self._update_command(part) for part in adding]))
        records = {key: record for snapshot in found for key, record in snapshot.records.items()}
        entries = [entry for snapshot in found for entry in snapshot.entries]
        return Snapshot(records, found[0].receipt if found else None, entries)

    def _update_command(self, update: Update) -> tuple[Any, ...]:
        receipt, slot, wanted = update.receipt, update.slot, _wanted(update)
        positions = {self._key("r", *key): position for position, key in enumerate(wanted, 1)}

        def position(key: bytes) -> int:
            return positions.setdefault(key, len(positions) + 1)

        def write(record: Record) -> dict[str, Any]:
            at = dict(zip(("key", "index"), map(position, self._record_keys(record.key)), strict=False))
            return {**at, "value": record.pack().decode(), "ttl": self._ttl_of(record.key)}

        plan: dict[str, Any] = {
            "records": len(wanted),
            "adds": [write(add) for add in update.adds],
            "half_life": min(update.half_life, 1e300),
        }
        if receipt:
            plan["receipt"] = write(receipt)
        if update.score is not None and slot:
            plan["score"] = repr(update.score)
        if slot:
            plan["hash"] = position(self._key("e", *slot[:2]))
            plan |= {"field": _field(slot).decode(), "fallback": slot.fallback is not None}
        return self._command("update", list(positions), json.dumps(plan))

    def correct(self, slot: EntrySlot, score: float | None, receipt: Record | None = None) -> Record | None:
        self._adopt_shortened(*slot[:2])
        keys = [self._key("e", *slot[:2]), *(self._record_keys(receipt.key) if receipt else ())]
        earlier = self._call(
            "correct", keys, _field(slot), "" if score is None else repr(score), receipt.pack() if receipt else ""
        )
        return Record.unpack(receipt.key, earlier) if receipt and earlier else None

    def _adopt_shortened(self, user: str, address: str) -> None:
        """A long address comes from an SQL table in its short form, until a message or a command gives the whole."""
        if (short := fit(address, LONGEST_ADDRESS)) != address and (entries := list(self.entries((user, short)))):
            self.merge([entry._replace(slot=entry.slot._replace(address=address)) for entry in entries])
            self.discard(entries)

    def change(self, keys: Sequence[RecordKey], change: RecordEdit) -> None:
        names = [self._key("r", *key) for key in keys]
        read = Update(reads=keys)  # one call, so that it never sees half of another change
        while True:  # until nobody has written in between
            with self._explained():
                old = _values(read, self._run(self._update_command(read)))
            changed = change({key: Record.unpack(key, value) for key, value in old.items() if value})
            new = old | {key: record and record.pack() for key, record in changed.items()}
            swaps = [((old[key] or b"").decode(), (new[key] or b"").decode(), self._ttl_of(key)) for key in keys]
            if self._call("swap", [*names, *self._record_keys(keys[0])[1:]], json.dumps(swaps)):
                return

    def find(self, slot: EntrySlot) -> list[Entry]:
        return [
            entry
            for entry in self.entries(slot[:2])
            if entry.slot.signer == slot.signer and (slot.signer or entry.slot.base == slot.base) and not entry.damage
        ]

    def find_records(self, keys: Sequence[RecordKey]) -> dict[RecordKey, Record]:
        values = self._pipeline([("GET", self._key("r", *key)) for key in keys])
        return {key: Record.unpack(key, value) for key, value in zip(keys, values, strict=True) if value}

    def replace(self, user: str, address: str, entries: Sequence[Entry]) -> int:
        self._adopt_shortened(user, address)
        keys = [self._key("e", user, address), self._key("i", *record_key(user, address, "")[:2])]
        return int(self._call("replace", keys, *(part for e in entries for part in (_field(e.slot), _pack(e)))))

    def entries(self, of: tuple[str, str] | None = None, *, dated: bool = True) -> Iterator[Entry]:
        if of:
            self._adopt_shortened(*of)
        for keys in chunks(self._scan("e") if of is None else [self._key("e", *of)], _PAGE):
            for key, fields in zip(keys, self._pipeline([("HGETALL", key) for key in keys]), strict=True):
                _, user, address = to_text(key).split("\0", 2)
                yield from (_unpack(user, address, *pair) for pair in sorted(fields.items()))

    def records(self, of: tuple[str, str] | None = None) -> Iterator[Record]:
        indexed = of is not None and "@" in of[1]
        names = self._pipeline([("ZRANGE", self._key("i", *of), 0, -1)])[0] if of and indexed else self._scan("r")
        for chunk in chunks(names, _PAGE):
            keys = [RecordKey(*name.decode().split("\0")[1:]) for name in chunk]
            yield from self.find_records([key for key in keys if of in (None, key[:2])]).values()

    def size(self) -> Size:
        """Redis counts only keys. Of a node with many, a sample stands for all: SCAN's order is that of a hash."""
        entries = records = 0.0
        exact = True
        with self._explained():
            nodes = map(self._client.get_redis_connection, self._client.get_primaries()) if self._is_cluster else None
            for node in nodes or [self._client]:
                keys = set(islice(node.scan_iter(count=2000), _SAMPLE))
                scale = node.dbsize() / _SAMPLE if len(keys) == _SAMPLE else 1.0
                kind = len(self._prefix) + len("{12345678}")
                ours = [key for key in keys if key.startswith(self._prefix + b"{")]
                lengths = node.pipeline(transaction=False)
                for key in ours:
                    if key[kind:].startswith(b"e"):
                        lengths.hlen(key)
                entries += scale * sum(lengths.execute())
                records += scale * sum(key[kind:].startswith(b"r") for key in ours)
                exact &= scale == 1
        return Size(round(entries), round(records), exact)

    def _scan(self, kind: str) -> Iterator[bytes]:
        """SCAN can repeat a key when the server shrinks its table; every caller can bear that."""
        with self._explained():
            yield from self._client.scan_iter(match=self._prefix + b"{????????}" + kind.encode() + b"*", count=1000)

    def merge(self, items: Sequence[Item], *, overwrite: bool = False) -> list[Item]:
        def command(item: Item) -> tuple[Any, ...]:
            if isinstance(item, Record):
                keys = self._record_keys(item.key)
                return self._command("merge_record", keys, item.pack(), self._ttl_of(item.key), int(overwrite))
            keys = [self._key("e", *item.slot[:2])]
            return self._command("merge_entry", keys, _field(item.slot), _pack(item), int(overwrite))

        results = self._call_all([command(item) for item in items])
        return [item for item, stored in zip(items, results, strict=True) if not stored]

    def discard(self, items: Sequence[Item], *, if_unchanged: bool = True) -> list[Item]:
        def command(item: Item) -> tuple[Any, ...]:
            if isinstance(item, Record):
                return self._command("discard_record", self._record_keys(item.key), item.time if if_unchanged else "")
            count = item.messages if if_unchanged else ""
            return self._command("discard_entry", [self._key("e", *item.slot[:2])], _field(item.slot), count)

        results = self._call_all([command(item) for item in items])
        return [item for item, gone in zip(items, results, strict=True) if gone]

    def probe(self, records: bool = False) -> None:
        """On every master, since one may be full while the others are not."""
        with self._explained():
            commands = []
            for owner in self._owner_on_each_node():
                commands.append(self._command("probe", [self._key("p", "", owner)], int(records)))
            _checked(self._round(commands) if self._is_cluster else [self._run(commands[0])])

    def _owner_on_each_node(self) -> list[str]:
        if not self._is_cluster:
            return [""]
        found: dict[str, str] = {}
        for owner in map(str, range(_MOST_TRIES)):
            found.setdefault(self._client.get_node_from_key(self._key("p", "", owner)).name, owner)
            if len(found) == len(self._client.get_primaries()):
                break
        return list(found.values())

    def compact(self) -> None:
        """Redis frees memory by itself."""

    def close(self) -> None:
        with suppress(*_ERRORS):
            self._client.close()
