"""What only a cluster needs: an update split by hash slot, and many calls sent as one round.

redis-py's own cluster pipeline sends a command again after a timeout or a lost connection, whatever its
retry setting. The server may have run the first, so that pipeline must not carry a call that adds.
"""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import redis
from redis.exceptions import AskError, NoScriptError, TryAgainError

from awl.records import record_key
from awl.stores.base import Update

REFUSALS = (NoScriptError, AskError, TryAgainError)
"""The node has not run the call, which may be sent again. MOVED is a kind of AskError."""


def by_owner(update: Update) -> list[Update]:
    """One part for each owner, with the receipt's first. The entry may be another's, as for an address with a tag."""
    of_receipt = [update.receipt.key.owner] if update.receipt else []
    of_entry = [record_key("", update.slot.address, "").owner] if update.slot else []
    owners = [*of_receipt, *of_entry, *(add.key.owner for add in update.adds), *(key.owner for key in update.reads)]
    return [
        Update(
            update.half_life,
            adds=[add for add in update.adds if add.key.owner == owner],
            reads=[key for key in update.reads if key.owner == owner],
            receipt=update.receipt if owner in of_receipt else None,
            slot=update.slot if owner in of_entry else None,
            score=update.score if owner in of_entry else None,
        )
        for owner in dict.fromkeys(owners)
    ]


def send_round(client: Any, commands: Sequence[tuple[bytes, tuple[Any, ...]]], timeout: float) -> list[Any]:
    """Write each command once, to its key's node, and then give all nodes together `timeout` to answer.

    Returns each command's reply or error. If a node cannot be connected to, it raises, and has sent nothing.
    """
    positions: dict[Any, list[int]] = {}
    for position, (key, _) in enumerate(commands):
        positions.setdefault(client.get_redis_connection(client.get_node_from_key(key)).connection_pool, []).append(
            position
        )
    replies: dict[int, Any] = {}

    def release(pool: Any, connection: Any) -> None:
        if any(position not in replies for position in positions[pool]):
            connection.disconnect()  # or the next caller would read a late reply as its own
        pool.release(connection)

    connections, failures = {}, {}
    with ExitStack() as stack:
        for pool in positions:
            connections[pool] = pool.get_connection()
            stack.callback(release, pool, connections[pool])
        for pool, connection in connections.items():
            try:
                connection.send_packed_command(connection.pack_commands([commands[at][1] for at in positions[pool]]))
            except (redis.RedisError, OSError) as error:
                failures[pool] = error
        deadline = time.monotonic() + timeout
        for pool, connection in connections.items():
            try:
                for position in () if pool in failures else positions[pool]:
                    replies[position] = _read(connection, deadline)
            except (redis.RedisError, OSError) as error:
                failures[pool] = error
    unanswered = {position: error for pool, error in failures.items() for position in positions[pool]}
    return [replies[position] if position in replies else unanswered[position] for position in range(len(commands))]


def _read(connection: Any, deadline: float) -> Any:
    if not connection.can_read(max(deadline - time.monotonic(), 0.001)):
        raise redis.TimeoutError(f"Timeout reading from {connection.host}:{connection.port}")
    try:
        return connection.read_response()
    except redis.ResponseError as error:  # a reply, so the connection is still in step
        return error
