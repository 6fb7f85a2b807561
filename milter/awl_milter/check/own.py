"""The milter's own parts: its settings, its store, the running serve and guard, and their recent mail."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import closing
from http.client import HTTPConnection, HTTPException
from itertools import islice

from awl.history import DAY, SITE
from awl.key import LOCAL, NO_NETWORK
from awl.models.traits import TraitCounts
from awl.policy import Policy
from awl.records import UNFINISHED, is_future
from awl.stores import check_options, open_store
from awl.stores.base import Store
from awl.stores.dbm import verify_lmdb
from awl.stores.errors import DamagedStoreError, MissingStoreError, StoreError, StoreSettingError
from awl.stores.location import locate
from awl.verdict import Skip
from awl_milter.check import Finding, fail, note, ok
from awl_milter.daemon import spool
from awl_milter.daemon.client import MilterClient, send_check
from awl_milter.daemon.posting import read_intake
from awl_milter.dkim import make_verifier
from awl_milter.headers.status import STATUS
from awl_milter.settings.declared import Config
from awl_milter.stats import ledger
from awl_milter.stats.summary import judged
from awl_milter.text import plural

_LOADING_TIME = 5.0
_SAMPLED = 1000
_NEARLY_ALL, _FEW, _ENOUGH = 0.9, 10, 20
_WHY_SKIPPED = {
    Skip.NO_SCORE: "the scanner is down, comes after the milter, or writes no header that [score] names; "
    "rspamd writes none until its milter_headers ask for one",
    Skip.CONFLICTING_SCORES: "two scanners disagree, or senders' own score headers get through; "
    "list only your scanner's header in [score], and put guard ahead of it",
    Skip.ALREADY_ADJUSTED: "SpamAssassin's own AWL or TxRep is on, or the mail meets this milter twice",
    Skip.OVERRIDE: "the scanner's verdicts do not follow from its scores; "
    "its threshold may differ from required, or a welcome or block list covers nearly all mail",
    Skip.NO_SENDER: "the mail has no From address when it reaches the milter",
    Skip.TOO_LARGE: "its headers are too large, as in a flood or a mail loop",
    Skip.STORE_ERROR: "the store failed or was too slow; the milter's log says why",
    Skip.WRAPPED: "SpamAssassin wraps it in a report ahead of the milter; set report_safe 0",
}
_WHY_ONE_ORIGIN = {
    LOCAL: "it counts as the site's own; if it comes through a NAT or a proxy, list that in untrusted_networks",
    NO_NETWORK: "it shows no public address; if a NAT or a proxy hides the clients, let the mail server see them",
}
_UNPROVEN = (
    "so senders are known only by their network; turn on its DKIM and DMARC checks and have it name its rules "
    "in the score header, or set authserv_ids or verify in [dkim]"
)
_GATEWAY = "if that is your backup MX, gateway or forwarder, list its address in trusted_networks"


def check_own(config: Config) -> Iterator[Finding]:
    yield from _settings(config)
    milter = list(_milter(config))  # first, since it has the milter write its counts
    yield from _damage(config) or _in_time(_store(config), config)
    yield from milter
    if config.milter.report_spool:
        yield from check_spool(config.milter.report_spool)
    yield from _report_listener(config)


def _settings(config: Config) -> Iterator[Finding]:
    policy, actions = config.policy, config.actions
    if verifier := make_verifier(config):
        verifier.close()
    yield ok(f"settings: {config.path or 'the defaults, since there is no file'}")
    from_environment = {name: source for name, source in config.sources.items() if source != config.path}
    yield from (ok(f"settings: {name} is from {source}") for name, source in from_environment.items())
    if from_environment:
        from_file = ", ".join(name for name in config.sources if name not in from_environment)
        yield ok(f"settings: {from_file or 'none'} from the file; the others are the defaults")
    if actions.mode == "watch":
        yield note(
            f"the site only watches (mode = watch), so no verdict is changed; to end that, {config.end_of_watch}"
        )
    if policy.origin == "earliest":
        yield note("with origin = earliest a sender can forge the origin; origin = trusted prevents that")
    if policy.distinguish_signed and not (policy.authserv_ids or config.dkim.verify):
        yield note("distinguish_signed has no effect until [dkim] has authserv_ids or verify")
    if config.dkim.verify and not policy.uses_signers:
        yield note("[dkim] verify has no effect without distinguish_signed or model = reputation")
    if policy.trust_correspondents and policy.model != "reputation":
        yield note("trust_correspondents has no effect without model = reputation")
    if policy.username != SITE and locate(config.store).kind == "file":
        yield note(f"with username = {policy.username}, SpamAssassin's entries in a DBM file are not used")
    if actions.rewrite_spam_headers is True:
        yield note(
            "with rewrite_spam_headers = yes, a rule that discards the scanner's spam also discards what the milter "
            "lifts; rescued prevents that, and setup --apply corrects a yes that setup of version 1.1 wrote"
        )
    if actions.reject_above is not None and actions.reject_above < policy.score.required:
        yield note("reject_above is below required, so mail that is not spam is refused")


def _damage(config: Config) -> list[Finding]:
    """This has no deadline, since a large file takes its time."""
    try:
        verify_lmdb(config.store)
    except StoreError as error:  # any other is named when the store is opened
        return [fail(f"store: {error}")] if isinstance(error, DamagedStoreError) else []
    return []


def _in_time(findings: Iterator[Finding], config: Config) -> Iterator[Finding]:
    """A driver can wait for ever, on a lock or on a frozen server."""
    outcome: Future[list[Finding]] = Future()

    def collect() -> None:
        try:
            outcome.set_result(list(findings))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=collect, daemon=True).start()
    if wait([outcome], config.store.timeout + _LOADING_TIME).done:
        yield from outcome.result()
    else:
        yield fail(f"store: {locate(config.store)} does not answer; it is locked or frozen")


def _store(config: Config) -> Iterator[Finding]:
    location = check_options(config.store)
    yield from map(note, location.warnings)  # they may be why the store does not open
    try:
        with closing(open_store(config.store)) as store:
            store.probe(config.policy.writes_records)
            yield ok(f"store: {store.name} answers, and this user can write to it")
            yield from (note(warning) for warning in store.warnings if warning not in location.warnings)
            if config.policy.distinguish_signed and not store.holds_signers:
                yield note("the table has no signedby column in its key, so signed mail counts as unsigned")
            try:
                store.probe(records=True)
            except StoreError as error:
                yield note(f"store: mail is judged, but reports and the counts for stats cannot be kept: {error}")
            else:
                if store.find_records([UNFINISHED]):
                    yield fail("store: a copy into it was cut short, or is still running; run that copy to its end")
                yield from _clock(store, config.policy)
                yield from check_traffic(store, config.policy) if store.can_walk else ()
    except MissingStoreError as error:
        folder = os.path.abspath(location.database)
        while not os.path.exists(folder):
            folder = os.path.dirname(folder)
        if location.is_server or os.access(folder, os.W_OK):
            yield note(f"store: {error}; serve creates it")
        else:
            yield fail(f"store: {error}, and this user cannot create it in {folder}")
    except StoreSettingError:
        raise
    except StoreError as error:
        yield fail(f"store: {error}")


def _clock(store: Store, policy: Policy) -> Iterator[Finding]:
    """Nearly every message adds to the site's totals, so a large store need not be walked to its end."""
    records = [*store.find_records(TraitCounts(policy).totals).values()]
    records += islice(store.records(), _SAMPLED) if store.can_walk else ()
    if ahead := next((record for record in records if is_future(record.time)), None):
        yield note(
            f"store: the record {ahead.key.name!a} of {ahead.key.owner!a} is from the future, by "
            f"{plural(round((ahead.time - time.time()) / DAY), 'day')}; check the clock of each machine that uses it"
        )


def _milter(config: Config) -> Iterator[Finding]:
    endpoint = config.milter.socket
    try:
        status = send_check(endpoint).get(STATUS, "")
    except OSError as error:
        yield fail(f"milter: no answer on {endpoint} ({error.strerror or error}); start awl-milter serve")
        return
    if Skip.STORE_ERROR.value in status:
        yield fail(f"milter: answers on {endpoint}, but cannot use its store; its log says why")
    elif "skipped=" in status:
        yield ok(f"milter: answers on {endpoint}")
    else:
        yield fail(f"milter: what answers on {endpoint} is not awl-milter serve")


def check_spool(folder: str) -> Iterator[Finding]:
    """serve looks there several times a second."""
    try:
        reports, deadline = spool.waiting(folder), time.monotonic() + _LOADING_TIME
    except OSError as error:
        yield note(f"reports: cannot look into {folder}: {error.strerror}")
        return
    while reports and os.path.exists(reports[0].path):
        if time.monotonic() > deadline:
            advice = "serve must run with that report_spool and may read it; its log says if the store fails"
            yield fail(f"reports: {len(reports):,} wait unread in {folder}; {advice}")
            return
        time.sleep(0.1)


def _report_listener(config: Config) -> Iterator[Finding]:
    endpoint, intake = config.milter.report_listen, read_intake(config.milter)
    if not (endpoint and intake):
        return
    where = f"{endpoint.host}:{endpoint.port}"
    try:
        with closing(HTTPConnection(endpoint.reachable_host, endpoint.port, timeout=_LOADING_TIME)) as client:
            client.request("GET", "/report", headers={"Authorization": f"Bearer {intake.token}"})
            status = client.getresponse().status
    except (OSError, HTTPException):
        yield fail(f"reports: no answer over HTTP on {where}; start or restart awl-milter serve")
        return
    if status == 204:
        yield ok(f"reports: taken over HTTP on {where}")
    elif status == 401:
        yield fail(f"reports: {where} refuses the token in report_token_file; reload awl-milter serve")
    else:
        yield fail(f"reports: what answers on {where} is not awl-milter serve (HTTP status {status})")


def check_guard(config: Config) -> Finding:
    endpoint = config.milter.guard_socket
    name = config.policy.score.headers[0]
    try:
        with closing(MilterClient(endpoint)) as client:
            deleted = client.send([(name, "forged")]).deleted
    except OSError as error:
        return fail(f"guard: no answer on {endpoint} ({error.strerror or error}); start awl-milter guard")
    if (name.lower(), 1) in deleted:
        return ok(f"guard: answers on {endpoint}")
    return fail(f"guard: what answers on {endpoint} does not delete {name}; reload awl-milter guard")


def check_traffic(store: Store, policy: Policy) -> Iterator[Finding]:
    counts, origins = ledger.Ledger(store, policy.username).recent(time.time(), _ENOUGH)
    if not (messages := counts[ledger.MESSAGES]):
        return
    skipped, latest = messages - judged(counts), f"the latest {plural(messages, 'message')}"
    if skipped >= _NEARLY_ALL * messages:
        reason = max(Skip, key=lambda reason: counts[ledger.SKIPPED + reason.value])
        level = fail if messages >= _FEW else note
        yield level(
            f"mail: skipped {skipped:,} of {latest}, most as {reason.value}. Likely cause: {_WHY_SKIPPED[reason]}"
        )
    else:
        yield ok(f"mail: judged {messages - skipped:,} of {latest}")
    if policy.model == "reputation" and counts[ledger.UNAUTHENTICATED] >= _FEW and not counts[ledger.AUTHENTICATED]:
        latest_judged = f"the latest {counts[ledger.UNAUTHENTICATED]:,} that were judged"
        yield note(f"mail: the scanner reported no authentication (DKIM or DMARC) for {latest_judged}, {_UNPROVEN}")
    for base, count in origins.most_common(1):
        if messages >= _ENOUGH and count >= _NEARLY_ALL * messages:
            yield note(f"mail: {count:,} of {latest} have the one origin {base}: {_WHY_ONE_ORIGIN.get(base, _GATEWAY)}")
