import time
from contextlib import closing

import click

from awl.history import Entry, EntrySlot
from awl.key import NO_NETWORK
from awl.verdict import Sender, Verdict
from awl_milter.admin.lists import list_names, open_for_command
from awl_milter.admin.showing import look_up, try_score
from awl_milter.commands.common import address_argument, config_option, network_argument, signer_argument, user_option
from awl_milter.settings.declared import Config
from awl_milter.text.strings import points
from awl_milter.text.terminal import say


@click.command()
@config_option
@user_option
@click.option("--score", type=float, metavar="POINTS", help="The score to try (default: the threshold).")
@click.option("--ip", metavar="ADDRESS", help="Try a message from this origin, and not from each known one.")
@click.option("--signer", metavar="DOMAIN", help="Try a message with this signer.")
@click.option("--to", metavar="ADDRESS", help="Try a message to this recipient, whose own reports then count.")
@click.argument("address")
def show(
    config: Config,
    user: str | None,
    score: float | None,
    ip: str | None,
    signer: str | None,
    to: str | None,
    address: str,
) -> None:
    """Show a sender's entries and their effect.

    It lists what the store holds on ADDRESS, then what that would do to a score. It teaches the
    store nothing.
    """
    policy = config.policy
    score = policy.score.required if score is None else score
    if not abs(score) <= policy.score.limit:
        raise click.UsageError(f"A score beyond {policy.score.limit:g} either way is an override, and is left alone.")
    users, address, signer = list_names(config, user), address_argument(address), signer_argument(signer)
    if signer and not policy.uses_signers:
        raise click.UsageError("--signer needs distinguish_signed or model = reputation; the milter ignores signers.")
    origin, base = network_argument(ip, policy)[:2] if ip else (None, NO_NETWORK)
    with closing(open_for_command(config.store)) as store:
        entries, votes, senders, blocked = look_up(store, policy, users, address)
        for entry in entries:
            say(_describe(entry))
        for vote in votes:
            say(f"Reported as {'spam' if vote.spam else 'ham'} by {vote.by} on {_day(vote.time)} ({vote.place}).")
        if blocked:
            say(f"{address} is blocked for every recipient.")
        if ip or signer:
            owners = dict.fromkeys(sender.slot[:2] for sender in senders) or [(users[0], address)]
            keyed = signer if policy.distinguish_signed else ""
            senders = [Sender(EntrySlot(*owner, base, keyed), origin, signer, origin) for owner in owners]
        if not senders:
            say(f"{address} has no entries in the list {users[0]}.")
        for sender in senders:
            _print_trial(sender, score, try_score(store, policy, sender, score, to or user))


def _day(when: float) -> str:
    return time.strftime("%Y-%m-%d", time.localtime(when))


def _describe(entry: Entry) -> str:
    slot = entry.slot
    used = "unknown" if entry.used is None else _day(entry.used)
    return (
        f"{slot.key}{slot.signer and f' signer={slot.signer}'} count={entry.messages} "
        f"total={points(entry.total)} mean={points(entry.total / entry.messages)} last-used={used}"
    )


def _print_trial(sender: Sender, score: float, verdict: Verdict) -> None:
    base = sender.slot.base
    where = "from any new network" if base == NO_NETWORK else f"from {sender.origin_ip or base}"
    where += f" by way of {sender.hop or sender.via}" if sender.via else ""
    how = f"signed by {sender.signer}" if sender.signer else where
    say(f"A score of {points(score)} {how} would become {points(verdict.adjusted or 0)}.")
    for identity, weight, mean, delta in verdict.influences or ():
        say(f"  {identity:<11} {points(delta):>7}  (weight {weight:.2f}, mean {points(mean)})")
    if users := verdict.reports:
        whose = "this user's own; " if users.own else ""
        say(f"  reports     {points(users.delta):>7}  ({whose}users: {users.spam:.2f} spam, {users.ham:.2f} ham)")
