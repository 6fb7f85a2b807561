"""Mail and reports under the reputation model, one after another, as a scanner and a mailbox would see them."""

from awl import Headers, Message, Policy
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.stores.overlay import OverlayStore
from awl_milter.headers.delivered import as_judged
from awl_milter.headers.status import result_headers
from tests.support.mail import fields

NOW = 1.79e9
ANN = "ann@example.com"
USERS = [f"user{number}" for number in range(20)]
_TESTS = {"pass": "DKIM_VALID,DKIM_VALID_AU,DMARC_PASS", "fail": "DMARC_REJECT", None: "DMARC_MISSING"}


def scanned(score, auth=None):
    """SpamAssassin's header. `auth` is "pass", "fail" or None."""
    return "X-Spam-Status", f"{'Yes' if score >= 5 else 'No'}, score={score:.1f} required=5.0 tests={_TESTS[auth]}"


class Delivered:
    """A message with our headers, and its verdict."""

    def __init__(self, lines, verdict):
        self.lines, self.verdict, self.junk, self.adjusted = lines, verdict, verdict.spam, verdict.adjusted


class Story:
    def __init__(self, store=None, **policy):
        self.store, self.now = store or OverlayStore(), NOW
        self.policy = Policy(**{"model": "reputation", "origin": "trusted", **policy})
        self.scorer = Scorer(self.policy)

    def mail(self, score, sender=ANN, auth=None, ip="198.51.100.7", to="bo", extra=(), times=1, **more):
        """The last of so many. A header in `extra` takes the place of the usual one, but for Received."""
        for _ in range(times):
            extra = [*extra, *([] if "To" in dict(extra) else [("To", f"{to.split()[0]}@example.test")])]
            replaced = {name for name, _ in extra} - {"Received"}
            lines = [*(line for line in fields(None, sender, ip) if line[0] not in replaced), *extra]
            last = self.deliver([*lines, scanned(score, auth)], to, **more)
        return last

    def deliver(self, lines, to="bo", store=None, **more):
        recipients = [f"{name}@example.test" for name in to.split()]
        message = Message(Headers(lines), recipients=recipients, time=self.now, **more)
        verdict = self.scorer.decide(read_facts(message, self.policy), store or self.store)
        ours = [(name, value) for name, value in result_headers(verdict, self.policy) if value]
        return Delivered([*lines, *ours], verdict)

    def would(self, *arguments, **options):
        """The same as `mail`, but nothing is learned."""
        self.scorer.save_counts(self.store)
        trial = Story(OverlayStore(self.store))
        trial.policy, trial.scorer, trial.now = self.policy, Scorer(self.policy), self.now
        return trial.mail(*arguments, **options)

    def copy_of(self, mail, by="bo"):
        lines = [("Delivered-To", f"{by}@example.test"), ("X-Later", "delivery adds this"), *mail.lines]
        return as_judged(read_facts(Message(Headers(lines), time=self.now), self.policy), self.policy)

    def report(self, mail, spam=True, by="bo"):
        """On the delivered copy. `by=None` is the admin, and `spam=None` takes a report back."""
        facts = self.copy_of(mail, by)
        if by is None:
            return self.scorer.report_by_admin(facts, spam, self.store)
        return self.scorer.report_by_user(facts, spam, self.store, f"{by}@example.test")

    def records(self):
        self.scorer.save_counts(self.store)
        found = (record for record in self.store.records() if record.key.name != "written")
        return {record.key: (round(record.weight, 6), round(record.total, 6)) for record in found}

    def with_good_mail(self, count=200):
        """From strangers, whose mail has several looks."""
        for number in range(count):
            look = [("X-Mailer", f"Mail {'ABCDE'[number % 5]}"), ("Content-Type", "text/plain")]
            sender, ip = f"person@firm{number}.example", f"198.51.{number % 50}.7"
            self.mail(number % 3 - 1, sender, "pass" if number % 4 else None, ip, USERS[number % 20], look)
        return self
