"""What can be wrong with one Postfix service, and with the order of the steps along a route.

The right order is that senders' score headers are deleted, the scanner scores, serve reads, and its headers stay.
"""

import grp
import os
import pwd
import re
from collections.abc import Iterator
from contextlib import suppress

from awl_milter.check import Finding, fail, note, ok
from awl_milter.headers.status import STATUS
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.site.postfix import Postfix
from awl_milter.site.routes import Layout, Role, Route, Source, Stage, Step, is_loopback

_DELETING = (Role.GUARD, Role.HEADER_CHECKS)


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


def check_route(route: Route, layout: Layout, config: Config) -> Iterator[Finding]:
    entry = route.stages[0]
    for finding in _RouteCheck(route, layout, config).findings():
        for_some = entry.clients and finding.service == entry.service
        yield finding._replace(service=f"{entry.service} for {entry.clients}") if for_some else finding


class _RouteCheck:
    def __init__(self, route: Route, layout: Layout, config: Config) -> None:
        self.route, self.layout, self.config = route, layout, config
        self.steps, self.scanner, self.serves = route.steps, route.scanner, route.having(Role.SERVE)
        self.entry, self.last = route.stages[0], route.stages[-1]
        self.from_outside = route.source is Source.OUTSIDE
        self.socket = config.milter.socket.for_postfix

    def findings(self) -> Iterator[Finding]:
        if self.last.filter:
            yield self._lost(self.last.filter)
        for stage in self.route.stages:
            if stage.is_proxied and (self.from_outside or stage.lists(Role.SERVE) or stage.lists(Role.GUARD)):
                yield fail(
                    "with smtpd_proxy_filter neither milters nor header_checks get the headers here; "
                    "run the scanner as a milter, or as a content_filter that marks spam and does not refuse it",
                    stage.service,
                )
                return
        misplaced = list(self._place() if self.serves else self._absence())
        yield from misplaced
        if self.scanner and (self.serves or self.scanner.role is Role.SCANNER):
            yield from self._after(self.scanner)
            if self.serves:
                yield from self._before(self.scanner)
        elif self.serves and self.from_outside and not any(finding.failed for finding in misplaced):
            yield from self._gateway()

    def _lost(self, step: Step) -> Finding:
        layout = self.layout
        if step.setting == "content_filter" and layout.transport(step) not in layout.postfix.services:
            return fail(f"master.cf has no transport for content_filter {step.text}", step.service)
        if any(stage.filter and stage.filter.text == step.text for stage in self.route.stages[:-1]):
            return fail(f"mail back from {step.text} goes into it again; add -o content_filter= here", step.service)
        return note(f"cannot tell where mail comes back from {step.text}; the milter belongs there", step.service)

    def _how_to_add(self) -> str:
        """To the last stage. A list that is shared or switched off must not be used as it stands."""
        stage = self.last
        if stage is self.entry and not stage.no_milters:
            return f"add {self.socket} last"
        if stage is self.entry and (stage.lists(Role.SCANNER) or stage.lists(Role.UNKNOWN)):
            return "remove no_milters" + ("" if stage.lists(Role.SERVE) else f", and add {self.socket} last")
        if stage.setting == "smtpd_milter_maps":
            return f"give this service -o smtpd_milter_maps= and -o smtpd_milters={self.socket}"
        if stage.no_milters:
            setting = "non_smtpd_milters = " if stage.is_pickup else "-o smtpd_milters="
            return f"set {setting}{self.socket}, and only then remove no_milters, keeping the other options"
        if stage.is_pickup or self.layout.postfix.overrides(stage.setting, stage.service):
            return f"add {self.socket} last"
        return f"give this service -o smtpd_milters={self.socket}, after any milter but guard that it needs"

    def _absence(self) -> Iterator[Finding]:
        stage = self.last
        if not (self.from_outside and self.route.is_whole):
            return
        problem = "no_milters keeps the milter from running" if stage.no_milters else ""
        problem = problem or f"the milter is missing from {stage.setting}"
        if self._must_have_it():
            yield fail(f"{problem}; {self._how_to_add()}", stage.service)
        else:
            yield note(f"{problem}, so this mail is not adjusted", stage.service)

    def _must_have_it(self) -> bool:
        """One port among several may be meant to go without, and a table that was not read may list it."""
        if self.entry.clients or (self.last.service, "smtpd_milter_maps") in self.layout.unread:
            return False
        served = [route for route in self.layout.routes if route.source is Source.OUTSIDE and route.having(Role.SERVE)]
        host, port = self.layout.address(self.entry.service)
        if not served:
            return True
        if self.route.having(Role.SCANNER) or self.last.lists(Role.SERVE):
            return not is_loopback(host) or port == 25
        return port == 25 and all(route.scanner for route in served)

    def _place(self) -> Iterator[Finding]:
        first = self.serves[0]
        at = self.steps.index(first)
        ahead, behind = self.steps[:at], self.steps[at + 1 :]
        scored = any(step.role in (Role.SCANNER, Role.UNKNOWN) for step in ahead)
        later = [step for role in (Role.SCANNER, Role.UNKNOWN) for step in behind if step.role is role]
        if later and later[0].role is Role.SCANNER:
            # A filter behind a milter that scores may be there only for viruses.
            certain = not (later[0].is_filter and any(step.role is Role.SCANNER for step in ahead))
            problem = f"the milter is ahead of the scanner {later[0].text}"
        elif later and not scored:
            certain = self.from_outside and any(step.role in _DELETING for step in ahead)
            problem = f"the milter is ahead of {later[0].text}, and so of any scanner here"
        elif self.serves[1:]:
            advice = f"take it out of {first.setting} here, and keep it on {self.serves[-1].service}"
            yield fail(f"the milter sees each message twice; {advice}", first.service)
            return
        else:
            yield ok(f"{first.setting} lists the milter", first.service)
            return
        if later[0].service == first.service and not later[0].is_filter:
            advice = "list it after the scanner"
        elif self.serves[-1].service != first.service:
            advice = f"take it out of {first.setting} here, and keep it on {self.serves[-1].service}"
        elif self.route.is_whole:
            advice = f"take it out of {first.setting} here, and on {self.last.service} {self._how_to_add()}"
        else:
            advice = "move it to where the mail comes back"
        if certain or self.serves[1:]:
            yield fail(f"{problem}; {advice}", first.service)
        else:
            yield note(f"{problem}; if that writes the score, {advice}", first.service)

    def _after(self, scanner: Step) -> Iterator[Finding]:
        for step in self.steps[self.steps.index(scanner) + 1 :]:
            if step.role is Role.GUARD and step.service == scanner.service:
                problem = f"guard must be first in {step.setting}, or it deletes the scanner's own headers"
                yield fail(problem, step.service)
            elif step.role is Role.GUARD:
                advice = self._without_guard(next(s for s in self.route.stages if s.service == step.service))
                yield fail(f"guard deletes the real score where filtered mail comes back; {advice}", step.service)
            elif step.role is Role.HEADER_CHECKS:
                advice = "add no_header_body_checks to this service's receive_override_options"
                if self.last.is_pickup:  # that would also exempt local mail from the site's own rules
                    advice = f"where guard comes first, drop the rules for score headers ({step.text}); else {advice}"
                yield (fail if self._takes_the_score(step) else note)(
                    f"header_checks deletes the real {', '.join(step.deletes)} where filtered mail comes back; "
                    + advice,
                    step.service,
                )

    def _without_guard(self, stage: Stage) -> str:
        if stage.setting != "smtpd_milters" or self.layout.postfix.overrides(stage.setting, stage.service):
            return f"take it out of {stage.setting} here, and only here"
        return "give this service its own -o smtpd_milters=, with the milter and without guard"

    def _takes_the_score(self, step: Step) -> bool:
        return step.role is Role.GUARD or self.config.policy.score.headers[0] in step.deletes

    def _before(self, scanner: Step) -> Iterator[Finding]:
        ahead, service = self.steps[: self.steps.index(scanner)], self.entry.service
        if guard := next((step for step in ahead if step.role is Role.GUARD), None):
            earlier = [step for step in ahead[: ahead.index(guard)] if step.role is not Role.HEADER_CHECKS]
            if not earlier:
                yield ok("guard comes first, and deletes senders' score headers", guard.service)
            else:
                level = fail if self.config.policy.authserv_ids else note
                problem = f"guard must be first in {guard.setting}, or it may delete what {earlier[0].text} wrote"
                yield level(problem, guard.service)
            return
        if any(step.role is Role.GUARD and step.service == service for step in self.steps):
            return  # it is out of place, which has been said
        if self.route.source is Source.LOCAL:
            return
        # Users and chosen clients may be trusted on purpose, and a milter that we do not know may be no scanner.
        exposed = (self.from_outside and not self.entry.clients) or self.entry.lists(Role.SERVE)
        certain = scanner.role is Role.SCANNER or scanner.is_filter
        deleted = {name for step in ahead for name in step.deletes}
        kept = [name for name in self.config.policy.score.headers if name not in deleted]
        if not kept:
            yield ok("header_checks deletes senders' score headers", service)
        elif (service, "header_checks") not in self.layout.unread:
            condition = "" if certain else f"if {scanner.text} is the scanner, and no gateway is, "
            problem = f"nothing deletes a sender's own {', '.join(kept)}; {condition}{self._how_to_guard()}"
            yield (fail if exposed and certain else note)(problem, service)
        if self.config.policy.authserv_ids and exposed and (certain or not kept):
            problem = "authserv_ids is set, so guard must come first to delete forged Authentication-Results"
            yield fail(f"{problem}; {self._how_to_guard()}", service)

    def _how_to_guard(self) -> str:
        advice = f"list guard ({self.config.milter.guard_socket.for_postfix}) first in {self.entry.setting}"
        if self.entry.no_milters:
            advice += " and remove no_milters"
        shared = len(self.route.stages) > 1 or any(map(_is_from_gateway, self.layout.routes))
        return advice + (" for this service only, never where scanned mail comes in" if shared else "")

    def _gateway(self) -> Iterator[Finding]:
        """No scanner is in sight."""
        service, deleting = self.entry.service, self.route.having(*_DELETING)
        if not deleting:
            problem = "no scanner is listed before the milter, so the score must come from an earlier hop"
            if self.entry.clients:
                yield ok(problem, service)
            else:
                yield note(f"{problem}; any client that can reach this service is believed", service)
            return
        spared = any(_is_from_gateway(route) and not route.having(Role.GUARD) for route in self.layout.routes)
        if spared and self.route.having(Role.GUARD) and not self.entry.clients:
            yield ok("the score is deleted from mail that does not come by the gateway", service)
            return
        has_gateway = bool(self.config.policy.trusted_networks or self.entry.clients) or any(
            self.layout.postfix.overrides(name, service) for name in ("smtpd_milters", "smtpd_client_restrictions")
        )
        for step in deleting:
            if step.role is Role.GUARD:
                name, certain = "guard", (service, "smtpd_milter_maps") not in self.layout.unread
                advice = "give its address a list without guard in smtpd_milter_maps"
            else:
                name, certain = "header_checks", has_gateway and self._takes_the_score(step)
                advice = f"drop the rules for score headers ({step.text}), and keep guard for other clients"
            yield (fail if certain else note)(
                f"{name} deletes an earlier hop's score, and no scanner here writes one; "
                f"list the scanner before the milter or, if a gateway scans, {advice}",
                step.service,
            )


def _is_from_gateway(route: Route) -> bool:
    return route.source is Source.OUTSIDE and route.scanner is None and bool(route.having(Role.SERVE))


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
