"""Whether Dovecot can read its settings, finds the users whom Postfix hands to it, and files by our verdict."""

import os
import pwd
import re
from collections.abc import Iterator
from contextlib import suppress

from awl_milter.check import Finding, fail, note, ok
from awl_milter.check.own import check_spool
from awl_milter.settings.declared import Config
from awl_milter.site.dovecot import HAND_OVER_TABLE, Dovecot, ways_to_dovecot
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import attempt, dovecot_runs, find
from awl_milter.site.sieve import LIFTED, RESCUED, RSPAMD_FLAGS, SPAMASSASSIN_FLAGS, rule_for

_MOST_USERS = 50


def check_hand_over(postfix: Postfix) -> Iterator[Finding]:
    if HAND_OVER_TABLE in postfix.setting("mailbox_transport_maps"):
        bounces = postfix.setting("smtputf8_enable") != "no"
        yield (fail if bounces else note)(
            "mailbox_transport_maps has the hand-over of system users' mail to Dovecot's LMTP, which "
            + ("bounces UTF-8 mail unless smtputf8_enable = no, " if bounces else "")
            + "defers mail for homes that it cannot write, and drops X-Original-To; "
            "if setup of version 1.1 put it there, awl-milter setup --apply takes it out"
        )


def check_dovecot(folder: str, postfix: Postfix, config: Config) -> Iterator[Finding]:
    try:
        dovecot = Dovecot(folder)
    except OSError as error:
        if "Permission denied" in str(error):
            yield note(f"dovecot: this user cannot read its settings: {error}")
        else:
            advice = "; awl-milter setup --apply replaces its own files" if "awl-milter" in str(error) else ""
            yield fail(f"dovecot: cannot read its settings: {error}{advice}")
        return
    yield ok(f"dovecot: {dovecot.version} reads its settings")
    hook = dovecot.settings.get(("service awl-milter-report", "executable"), "").split()
    if hook and hook[-1] != config.milter.report_spool:
        yield from check_spool(hook[-1])
    if users := _handed_over(postfix)[:_MOST_USERS]:
        yield _look_up(dovecot, users)
    yield from check_filing(dovecot, postfix, config)


def check_filing(dovecot: Dovecot | None, postfix: Postfix, config: Config) -> Iterator[Finding]:
    """Whether our verdict decides a message's folder. Rules that we cannot see may, so a lack is only a note."""
    actions, flags = config.actions, RSPAMD_FLAGS + SPAMASSASSIN_FLAGS
    if actions.mode == "watch":
        return
    lifted = rescued = None
    advice = "no mail passes through Dovecot's Sieve here, so file mail whose X-AWL-Status starts with Yes"
    if dovecot and any(dovecot.loads("sieve", protocol) for protocol in ways_to_dovecot(postfix).values()):
        advice = "setup --apply adds a Sieve rule, or says why not"
        try:
            lifted = rule_for(dovecot, LIFTED + flags * (actions.rewrite_spam_headers is True))
            rescued = None if actions.rewrite_spam_headers else rule_for(dovecot, RESCUED + flags)
        except OSError as error:
            if not lifted:
                yield note(f"filing: cannot tell whether a Sieve script acts on the milter's verdict: {error}")
                return
    if lifted and lifted.folder:
        yield ok(f"filing: {lifted.path} files what the milter lifts into {lifted.folder}")
    elif not lifted:
        limits = actions.quarantine_above is not None or actions.reject_above is not None
        yield note(
            f"filing: nothing acts on the milter's verdict{' below the scores that hold or refuse mail' * limits}, "
            f"so what it lifts stays in the inbox, unless a user's own rule files it; {advice}"
        )
    if rescued:
        yield note(
            f"filing: {rescued.path} follows the scanner, so what the milter rescues stays out of the inbox; "
            "set rewrite_spam_headers = rescued"
        )


def _handed_over(postfix: Postfix) -> list[str]:
    """Addresses that go to LMTP on this machine, as far as Postfix can list them."""
    here = [
        name
        for name, protocol in ways_to_dovecot(postfix).items()
        if protocol == "lmtp" and re.search(r"unix:|localhost|127\.0\.0\.1", postfix.setting(name))
    ]
    accounts = [user for user in pwd.getpwall() if 1000 <= user.pw_uid < 60000]
    names = [user.pw_name for user in accounts if not os.path.exists(os.path.join(user.pw_dir, ".forward"))]
    users: list[str] = []
    with suppress(OSError):
        if not {"mailbox_transport", "local_transport"}.intersection(here):
            names = list(
                postfix.look_up(names, postfix.items("mailbox_transport_maps") * ("mailbox_transport_maps" in here))
            )
        users += [f"{name}@{postfix.setting('myhostname')}" for name in names]
        aliases = postfix.look_up(names, [table for table in postfix.items("alias_maps") if "nis:" not in table])
        users = [user for user in users if user.partition("@")[0] not in aliases]
    for table in postfix.items("virtual_mailbox_maps") if "virtual_transport" in here else ():
        with suppress(OSError):  # a database cannot be listed
            users += [key for key, _ in postfix.entries(table) if re.fullmatch(r"[\w.+-]+@[\w.-]+", key)]
    return users


def _look_up(dovecot: Dovecot, users: list[str]) -> Finding:
    if not dovecot.speaks("lmtp"):
        return fail("dovecot: it offers no LMTP, so the mail that Postfix hands to it waits; install dovecot-lmtpd")
    if os.geteuid():
        return note("dovecot: only root can ask whether it finds the users whom Postfix hands to it")
    if not dovecot_runs(dovecot.file):
        return fail("dovecot: it is not running, so the mail that Postfix hands to it waits; start it")
    command = [find("doveadm") or "doveadm", "-c", dovecot.file, "user", "-x", "service=lmtp", "-x", "protocol=lmtp"]
    done = attempt([*command, "-f", "uid", *users])
    if unknown := re.findall(r"user (\S+) doesn't exist", done.stderr):
        advice = "after an upgrade of Dovecot, run awl-milter setup --apply; else see auth_username_format"
        return fail(f"dovecot: cannot find {', '.join(unknown[:3])}, so their mail bounces; {advice}")
    if done.returncode:
        return fail(f"dovecot: cannot look up users: {' '.join(done.stderr.splitlines()[:1])}")
    return ok("dovecot: finds the users whom Postfix hands to it")
