"""What can be wrong with one Postfix service, wherever it is in a route."""

import grp
import os
import pwd
import re
from collections.abc import Iterator
from contextlib import suppress

from awl_milter.check.findings import Finding, fail, note
from awl_milter.headers.status import STATUS
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.site.postfix import Postfix
from awl_milter.site.routes import Layout, Source, Stage
from awl_milter.site.steps import Role, Step


def check_services(layout: Layout, config: Config) -> Iterator[Finding]:
    postfix = layout.postfix
    ours = {Role.SERVE: config.milter.socket, Role.GUARD: config.milter.guard_socket}
    # A whole route from outside says for itself where the milter is missing.
    if not any((r.source is Source.OUTSIDE and r.is_whole) or r.having(Role.SERVE) for r in layout.routes):
        socket = config.milter.socket.for_postfix
        yield fail(f"the milter is missing from smtpd_milters; add {socket} last, where scanned mail comes in")
    for route in layout.routes:
        for stage in route.stages:
            for step in stage.steps:
                if step.role in ours:
                    yield from _socket(postfix, step, ours[step.role])
                    yield from _default_action(postfix, stage, step)
            if any(step.role is Role.SERVE for step in stage.steps):
                yield from _added_headers(layout, stage, config)
                if stage is route.stages[0] and not stage.is_pickup:  # behind a filter there is no login to see
                    yield from _login(postfix, stage.service)
            yield from _attachments(postfix, stage)
        entry = route.stages[0]
        if entry.is_pickup and entry.header_checks and not entry.filter:
            yield note(
                "header_checks strips the verdict from mail that postsuper -r requeues; where guard comes first, "
                f"drop the rules for score headers ({entry.header_checks.text}); "
                "else add no_header_body_checks to this service's receive_override_options, "
                "which exempts local mail from your own rules too",
                entry.service,
            )
    for (service, setting), error in layout.unread.items():
        broken = "No such file" in str(error)  # for Postfix too, unlike a file that only this user cannot read
        yield (fail if broken else note)(f"cannot read {setting}: {error}", service)


def _login(postfix: Postfix, service: str) -> Iterator[Finding]:
    if not {"{auth_authen}", "auth_authen"}.intersection(postfix.items("milter_mail_macros", service)):
        yield fail("the milter cannot see who has logged in; add {auth_authen} to milter_mail_macros", service)


def _default_action(postfix: Postfix, stage: Stage, milter: Step) -> Iterator[Finding]:
    own = re.search(r"default_action\s*=\s*(\w+)", milter.text)
    usual = postfix.setting("milter_default_action", stage.cleanup if stage.is_pickup else stage.service)
    if milter.role is Role.SERVE and (own[1] if own else usual) != "accept":
        yield note("mail stops while the milter is down; give it default_action=accept", stage.service)


def _added_headers(layout: Layout, stage: Stage, config: Config) -> Iterator[Finding]:
    """Unlike header_checks, milter_header_checks edits what milters add."""
    names = [STATUS]
    if any(milter.role in (Role.SCANNER, Role.UNKNOWN) for milter in stage.milters):
        names.append(config.policy.score.headers[0])
    try:
        if deleted := layout.postfix.deleted(names, layout.postfix.items("milter_header_checks", stage.cleanup)):
            yield fail(f"milter_header_checks deletes the real {', '.join(deleted)}; drop that rule", stage.service)
    except OSError as error:
        yield note(f"cannot read milter_header_checks: {error}", stage.service)


def _attachments(postfix: Postfix, stage: Stage) -> Iterator[Finding]:
    """Sites block attachments through the default of these two settings, which is $header_checks."""
    empty = [name for name in ("mime_header_checks", "nested_header_checks") if not postfix.items(name, stage.cleanup)]
    if not empty or "no_header_body_checks" in postfix.items("receive_override_options", stage.service):
        return
    own = [table for table in postfix.items("header_checks", stage.cleanup) if "awl-milter.header_checks" not in table]
    if own:
        deleting = stage.header_checks.text if stage.header_checks else ""
        remedy = f"set {' and '.join(empty)} to {', '.join(own)}"
        if any(table in deleting for table in own):
            remedy = f"move its rules for score headers to a table of their own, then {remedy}"
        yield note(
            f"with {' and '.join(empty)} empty, your header_checks rules do not apply to attachments; "
            f"if they should, {remedy}",
            stage.service,
        )


def _socket(postfix: Postfix, milter: Step, endpoint: Endpoint) -> Iterator[Finding]:
    path, owner = endpoint.path, postfix.setting("mail_owner")
    if not path:
        if "@" in milter.text:
            yield fail(f"{milter.text} is libmilter's spelling; Postfix needs {endpoint.for_postfix}", milter.service)
    elif os.path.realpath(milter.path) != os.path.realpath(path):
        caller = "cleanup" if milter.setting == "non_smtpd_milters" else "smtpd"
        yield fail(f"{path} is outside {caller}'s chroot, where it looks for {milter.path}", milter.service)
    else:
        with suppress(OSError):  # a milter that is not running is reported as such
            if not _can_connect(owner, path, postfix.setting("queue_directory")):
                problem = f"the socket {path} is not writable by {owner}; see socket_group and socket_mode"
                yield fail(problem, milter.service)


def _can_connect(user_name: str, path: str, queue: str) -> bool:
    user = pwd.getpwnam(user_name)
    groups = {user.pw_gid, *(group.gr_gid for group in grp.getgrall() if user_name in group.gr_mem)}
    needed, path, queue = 0o2, os.path.realpath(path), os.path.realpath(queue)
    while path not in ("/", queue):
        status = os.stat(path)
        shift = 6 if status.st_uid == user.pw_uid else 3 if status.st_gid in groups else 0
        if not status.st_mode >> shift & needed:
            return False
        needed, path = 0o1, os.path.dirname(path)
    return True
