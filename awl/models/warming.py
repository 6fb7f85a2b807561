"""A warm start: learns old mail from where its users have left it.

- Kept mail counts as that user's, makes its sender known, and is good mail for its traits. Only a score that the
  scanner passed goes into the sender's mean: some scanners write one only on spam, which would give a false mean.
- Flagged mail outside Junk is kept, but teaches no traits, since the site may not file spam at all.
- What the scanner flagged in Junk is spam for its traits, and says nothing of its sender or of the user's wishes.
  What we put there teaches nothing.
- Other mail in Junk is the user's report, unless they went on keeping that sender's mail. It teaches no
  traits if they would have caught it already: live, nobody reports such mail, and the weight of a report rests on that.
- Mail that carries this store's seal has been counted. Every other message leaves a mark, and so counts once.
"""

from collections import defaultdict
from enum import Enum
from functools import lru_cache, partial

from awl.history import DAY
from awl.models import seals
from awl.models.identities import learned_key, receipt_key
from awl.models.kept import is_due, with_readers
from awl.models.mean import AwlModel
from awl.models.past import Arrival, SenderKeys
from awl.models.reporting import Reporting
from awl.models.reports.log import Log, page_id
from awl.models.reports.opinions import KEEPING, Opinions
from awl.models.reports.row import Kind, person, reporter
from awl.models.reputation import ReputationModel
from awl.models.traits import TraitCounts
from awl.policy import Policy
from awl.reading.facts import Facts, message_key
from awl.reading.traits import as_saved
from awl.records import WHOLE_SITE, Record, fade, secret_key
from awl.stores.base import Store, Update
from awl.verdict import Authentication, Outcome, Sender

_DELIVERY = 60.0  # seconds by which the milter and the headers may differ on the time of one message
_MOST_REPORTS = 10  # of one user on one sender; more would say nothing new, and each makes the next slower


class Lesson(Enum):
    KEPT = "kept"
    REPORTED = "reported"
    FLAGGED = "flagged"
    KNOWN = "known"
    """It was learned before, by the milter or by an earlier run."""
    NONE = "none"


class WarmStart:
    """Give it kept mail before Junk, since a report is weighed against what was kept. It is for one thread."""

    def __init__(self, policy: Policy, now: float) -> None:
        self._policy, self._now, self._half_life = policy, now, policy.half_life_days * DAY
        self._is_reputation, self._secret = policy.model == "reputation", secret_key(policy.username)
        self._keys = lru_cache(256)(partial(SenderKeys, policy))
        self._traits, self._model = TraitCounts(policy), ReputationModel(policy)
        self._counts: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])

    def learn(self, facts: Facts, user: str, in_junk: bool, store: Store) -> Lesson:
        """`facts` are those of the delivered copy, with its time of arrival, and the user's address as recipient."""
        sender = facts.sender
        if sender is None or facts.own:
            return Lesson.NONE
        facts = facts._replace(traits=as_saved(facts.traits, facts.score is not None))
        keys, message = self._keys(sender._replace(origin_ip=None, hop=None)), message_key(facts.headers)
        mark = Record(learned_key(sender, message, person(reporter(user, self._policy))), 1.0, 0.0, self._now)
        counted, receipt = mark._replace(key=learned_key(sender, message)), receipt_key(sender, message)
        found = store.update(Update(reads=[mark.key, counted.key, receipt, self._secret])).records
        judged = facts.judged if facts.judged and not facts.judged.skipped else None
        is_flagged = bool(judged.was_spam if judged else facts.unchanged().spam)
        was_junked = is_flagged or bool(facts.judged and facts.judged.spam)

        is_live = seals.is_sound(found.get(self._secret), facts, keys.identity) if self._is_reputation else judged
        if mark.key in found or (is_live and (was_junked or not in_junk)):
            return Lesson.KNOWN
        arrival = Arrival(self._policy, facts, sender, keys, facts.score or 0.0)
        if in_junk and not was_junked:
            lesson = self._report(facts, sender, user, arrival, store)
            if lesson is Lesson.REPORTED or not is_live:
                store.update(Update(receipt=mark))
            return lesson
        if receipt in found:  # the mark outlasts it
            store.update(Update(receipt=mark))
            return Lesson.KNOWN

        # A verdict without our seal is that of `model = awl` or of an early release, whose history has the score.
        has_score = not (is_flagged or facts.skipped or (judged and not judged.seal))
        is_first = counted.key not in found
        if not self._is_reputation:
            if in_junk or not has_score:
                return Lesson.NONE
            if is_first:
                AwlModel(self._policy).judge(facts, store, lambda work: work(store))
            store.update(Update(self._half_life, [counted], receipt=mark))
            return Lesson.KEPT
        if in_junk and not is_flagged:
            return Lesson.NONE
        adds = [counted] if is_first else []
        if in_junk:
            store.update(Update(self._half_life, adds, receipt=mark))
        else:
            adds += arrival.recipients[0].adds(1, facts.time)
            adds += arrival.as_clean_history(has_score) if is_first and not is_flagged else []
            reader = arrival.recipients[0].mark
            mark = mark._replace(total=facts.time, note=Outcome.UNSURE.value if is_flagged else Outcome.GOOD.value)
            before = store.update(Update(self._half_life, adds, [reader], mark)).records
            if is_due(before.get(reader), facts.time) and sender.authentication is not Authentication.FAIL:
                count = partial(with_readers, keys.readers[0], [reader], facts.time, self._half_life)
                store.change([keys.readers[0], reader], count)
        if is_first and in_junk == is_flagged:
            weight = fade(self._now - facts.time, self._half_life)
            for trait in (WHOLE_SITE, *(trait.id for trait in facts.traits)):
                self._counts[trait][is_flagged] += weight
        return Lesson.FLAGGED if in_junk else Lesson.KEPT

    def save_counts(self, store: Store) -> None:
        """Call this in the same batch as `learn`, so that both are stored or neither."""
        adds = [
            self._traits.record(trait, good, spam, self._now) for trait, (good, spam) in sorted(self._counts.items())
        ]
        if adds:
            store.update(Update(self._half_life, adds))
        self._counts.clear()
        self._model = ReputationModel(self._policy)  # its cache of keys would grow by some megabytes

    def _report(self, facts: Facts, sender: Sender, user: str, arrival: Arrival, store: Store) -> Lesson:
        policy, keeping = self._policy, arrival.recipients[0]
        identity = self._keys(sender._replace(origin_ip=None, hop=None)).identity
        page = Log(store, policy).head_key(page_id(reporter(user, policy), "", identity))
        before = store.update(arrival.update([page])._replace(adds=(), receipt=None))
        recipient = keeping.found_in(before.records, facts.time)
        went_on = keeping.latest_in(before.records) > facts.time + _DELIVERY and max(recipient.kept.values()) > KEEPING
        if went_on or (page in before.records and before.records[page].weight >= _MOST_REPORTS):
            return Lesson.NONE
        past = arrival.past(before, [recipient], Opinions())
        evidence = self._model.evidence(facts, sender, past, keeping.people, store)
        score = facts.usual_threshold / 2 if facts.score is None else facts.score
        teaches = evidence is not None and score + evidence.points < facts.usual_threshold
        outcome = Reporting(store, policy, facts, sender, user).found_in_junk(teaches).make(Kind.SPAM)
        return Lesson.KNOWN if outcome in ("repeated", "absent") else Lesson.REPORTED
