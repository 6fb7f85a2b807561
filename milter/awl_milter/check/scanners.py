"""Whether the scanner on a route gives the milter what it needs."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from awl_milter.check import Finding, fail, note, ok
from awl_milter.daemon.client import MilterClient
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import arguments, listener, postfix_runs
from awl_milter.site.routes import Role, Route, Scanner, Step, spamd_address
from awl_milter.site.scanners import Rspamd, amavis_verifies_dkim, read_report_safe, read_rspamd, redefines_dmarc_none

_RSPAMD_NEEDS = 'add "x-spam-status" to use, and extended_spam_headers = true, in local.d/milter_headers.conf'


class Scanners:
    """This machine's default settings are read only for a local scanner of its default Postfix."""

    def __init__(
        self, config: Config, postfix: Postfix, rspamd: str | None, spamassassin: str | None, amavis: str | None
    ) -> None:
        self._config, self._postfix, self._default_postfix = config, postfix, postfix.is_default
        self._rspamd_folder, self._spamassassin_folder, self._amavis_folder = rspamd, spamassassin, amavis

    @cached_property
    def _rspamd(self) -> Rspamd | OSError:
        try:
            return read_rspamd(self._rspamd_folder)
        except OSError as error:
            return error

    def rspamd_sockets(self) -> list[Endpoint]:
        in_use = self._rspamd_folder or self._default_postfix
        return self._rspamd.sockets if in_use and isinstance(self._rspamd, Rspamd) else []

    def check(self, route: Route) -> Iterator[Finding]:
        step = route.scanner
        if step is None or not route.having(Role.SERVE):
            return
        yield from self._check_answer(step)
        yield from self._check_authentication(step)
        if step.scanner is Scanner.RSPAMD:
            yield self._check_rspamd(step)
            own = re.search(r"protocol\s*=\s*(\w+)", step.text)
            if (own[1] if own else self._postfix.setting("milter_protocol", step.service)) != "6":
                yield fail("rspamd: it answers only milter protocol 6; list it as { ADDRESS, protocol=6 }")
        elif step.scanner is Scanner.SPAMC:
            yield self._check_report_safe(step)
        elif step.scanner is Scanner.AMAVIS:  # it writes its own headers, whatever report_safe says
            yield note("amavis: its tag level was not read; it writes no score below $sa_tag_level_deflt, so use -999")
            if self._config.policy.model == "awl" and not self._config.policy.count_once:
                yield note("amavis: it may send a message back in several copies; count_once = yes counts them once")
        elif step.role is Role.UNKNOWN and step.is_filter:
            yield note(f"scanner: {step.text} is taken to write the score; SpamAssassin there needs report_safe 0")

    def _check_authentication(self, step: Step) -> Iterator[Finding]:
        """What makes real mail look forged, or a forgery real. All are notes, since mail is still judged."""
        if step.scanner is Scanner.RSPAMD:
            rspamd = None if self._why_unread(step, self._rspamd_folder, "") else self._rspamd
            if isinstance(rspamd, Rspamd) and "X-Spamd-Result" in rspamd.score_headers and not rspamd.escapes:
                yield note("rspamd: a sender's text can pass for a symbol in X-Spamd-Result; setup adds awl-escape")
            return
        if step.scanner is Scanner.SPAMC and step.hides_envelope:
            yield note(f"spamc: mail that relies on SPF fails DMARC; give {step.hides_envelope} flags=R in master.cf")
        if step.scanner is Scanner.AMAVIS:
            needs = "$enable_dkim_verification = 1"
            try:
                if why := self._why_unread(step, self._amavis_folder, "--amavis-config"):
                    yield note(f"amavis: {why}; large signed mail needs {needs}")
                elif not amavis_verifies_dkim(self._amavis_folder):
                    yield note(f"amavis: a large signed message is taken for a forgery; set {needs}")
            except OSError as error:
                yield note(f"amavis: cannot read its settings ({error}); large signed mail needs {needs}")
        if step.role is Role.SCANNER and not self._why_unread(step, self._spamassassin_folder, ""):
            with suppress(OSError):
                if file := redefines_dmarc_none(self._spamassassin_folder):
                    yield note(
                        f"spamassassin: {file} has its own DMARC_NONE, which on unsigned mail is read as a failure; "
                        "if it means that there is no record, rename it DMARC_MISSING"
                    )

    def _check_answer(self, step: Step) -> Iterator[Finding]:
        """A copy of Postfix's settings may be of another machine, so its scanner is not looked for here."""
        is_live = self._default_postfix or postfix_runs(self._postfix.setting("config_directory"))
        if step.endpoint is None or not is_live:
            return
        endpoint = replace(step.endpoint, path=step.path) if step.path else step.endpoint
        try:
            if not step.is_filter:
                MilterClient(endpoint).close()
            if step.scanner is Scanner.SPAMASS_MILTER and (pid := listener(endpoint)):  # it answers without spamd too
                endpoint = spamd_address(" ".join(arguments(pid)).partition(" --")[2]) or endpoint
            endpoint.connect(10).close()
            yield ok(f"scanner: answers on {endpoint.for_postfix}")
        except PermissionError:
            yield note(f"scanner: this user may not ask {endpoint.for_postfix} whether it answers")
        except OSError as error:
            yield fail(f"scanner: no answer on {endpoint.for_postfix} ({error.strerror or error}); start it")

    def _why_unread(self, step: Step, folder: str | None, option: str) -> str:
        """Why the default settings may not be the ones in use."""
        if folder or (self._default_postfix and not step.remote):
            return ""
        reason = "it runs on another host" if step.remote else "this is not the default Postfix"
        return f"its settings were not read, since {reason} and there is no {option}"

    def _check_rspamd(self, step: Step) -> Finding:
        if why := self._why_unread(step, self._rspamd_folder, "--rspamd-config"):
            return note(f"rspamd: {why}; milter_headers must write a score")
        if isinstance(rspamd := self._rspamd, OSError):
            return note(f"rspamd: cannot read its settings ({rspamd}); milter_headers must write a score")
        if read := [name for name in rspamd.score_headers if name.lower() in self._config.policy.score.names]:
            return ok(f"rspamd: writes its score in {', '.join(read)}")
        if rspamd.has_own_code:
            return note("rspamd: only a custom routine can write its score; [score] headers must name that header")
        if rspamd.score_headers:
            return fail(
                f"rspamd: writes no score that the milter reads; add {rspamd.score_headers[0]} to [score] headers"
            )
        if not self._rspamd_folder and not any(map(step.is_at, rspamd.sockets)):
            return note(f"rspamd: the one set up here writes no score, but may not be the one on {step.text}")
        return fail(f"rspamd: writes no score; {_RSPAMD_NEEDS}, with the module enabled and no skip_all")

    def _check_report_safe(self, step: Step) -> Finding:
        needs = "behind a filter the milter needs report_safe 0"
        if why := self._why_unread(step, self._spamassassin_folder, "--spamassassin-config"):
            return note(f"spamassassin: {why}; {needs}")
        try:
            value, file, conditional = read_report_safe(self._spamassassin_folder)
        except OSError as error:
            return note(f"spamassassin: cannot read its settings ({error}); {needs}")
        if conditional:
            return note(f"spamassassin: {file} sets report_safe under a condition; {needs}")
        if value == "0":
            return ok("spamassassin: report_safe 0 leaves spam unwrapped")
        return fail(
            f"spamassassin: report_safe {value} wraps spam in a report that hides its origin; "
            f"set report_safe 0 in {file}"
        )
