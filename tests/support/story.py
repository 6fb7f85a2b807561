"""Mail and reports under the reputation model, one after another."""

from awl import Policy
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.stores.overlay import OverlayStore
from tests.support.mail import message

NOW = 1.79e9


class Story:
    def __init__(self, store=None, **policy):
        self.store = store or OverlayStore()
        self.scorer = Scorer(Policy(model="reputation", authserv_ids=("mx.example.net",), **policy))

    def judge(self, mail):
        return self.scorer.decide(read_facts(mail, self.scorer.policy), self.store)

    def gets(self, *arguments, times=1, time=NOW, **options):
        return [self.judge(message(*arguments, time=time, **options)) for _ in range(times)][-1]

    def report(self, mail, spam, by=None):
        return self.scorer.report(read_facts(mail, self.scorer.policy), spam, self.store, by)

    def reported(self, *arguments, spam=True, by=None, **options):
        """A message that arrives, and is then reported."""
        self.judge(mail := message(*arguments, time=NOW, **options))
        self.report(mail, spam, by)
        return mail


def signed(domain):
    return [("Authentication-Results", f"mx.example.net; dkim=pass header.d={domain}")]
