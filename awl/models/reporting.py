"""Turns a reported message into a row. The same report twice changes nothing.

The admin's opposite report replaces their first. A user's only withdraws it, since moving a message back corrects a
slip, and says nothing more.

A report teaches the message's traits too, if these hold:

- The milter really judged the message, a warm start read it, or the report is the admin's.
- A user's spam report is on a stranger's mail. On a known sender's, it is about taste or about that sender.
- The user has not taught far more than the others have. Beyond that, their spam reports teach only for their own
  mail, so no one user can undo the rest, however many messages they move.
"""

from collections.abc import Mapping, Sequence

from awl.history import DAY
from awl.models import legacy
from awl.models.identities import earlier_identities, identity, learned_key, own_history, receipt_key
from awl.models.kept import Keeping
from awl.models.reports import scope
from awl.models.reports.log import Log, Page, page_id
from awl.models.reports.opinions import KEEPING
from awl.models.reports.row import ADMIN, Kind, Report, Teaches, names_of, person, reporter
from awl.models.reports.tally import ALL_HAM, NONE, Tally
from awl.models.seals import Delivery, opened
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint, message_key
from awl.reading.traits import as_saved
from awl.records import WHOLE_SITE, Identity, Record, RecordKey, record_key, secret_key
from awl.stores.base import Store, Update
from awl.verdict import Authentication, Outcome, Sender

_FREE_LESSONS, _TIMES_THE_MEAN = 3.0, 1.5
_Records = Mapping[RecordKey, Record]


class Reporting:
    """One report in the making. `by` is a user's name, or `ADMIN`."""

    def __init__(self, store: Store, policy: Policy, facts: Facts, sender: Sender, by: str) -> None:
        self._store, self._policy, self._facts, self._sender = store, policy, facts, sender
        self._log, self._half_life = Log(store, policy), policy.half_life_days * DAY
        self._by, self._list = (ADMIN, sender.slot.user) if by == ADMIN else (reporter(by, policy), "")
        self._is_reputation = policy.model == "reputation"
        self._who = identity(sender) if self._is_reputation else Identity(sender.slot.address, sender.place)
        self._known_as = [self._who, *(earlier_identities(sender, self._who) if self._is_reputation else ())]
        self._pages = [page_id(name, self._list, one) for name in names_of(self._by, policy) for one in self._known_as]
        self._old = legacy.OldReport(policy, facts, sender, self._who, self._by)

        user, taught = sender.slot.user, person(self._by)
        self._secret, self._proven = secret_key(policy.username), record_key(user, self._who.owner, "proven")
        self._receipt = receipt_key(sender, fingerprint(facts.headers) or "")
        self._learned = learned_key(sender, message_key(facts.headers), taught)
        self._in_junk, self._may_teach = False, True
        self._began = own_history(sender).key(user, "began")
        self._lessons = {
            Kind.SPAM: [self._log.key(f"taught:{taught}:{WHOLE_SITE}"), self._log.key(f"spam-with:{WHOLE_SITE}")],
            Kind.HAM: [self._log.key(f"taught-ham:{taught}"), self._log.key(ALL_HAM)],
        }

    def found_in_junk(self, teaches: bool) -> "Reporting":
        """For a warm start, in which the admin vouches for mail that has no seal."""
        self._in_junk, self._may_teach = True, teaches
        return self

    def make(self, kind: Kind | None, only_withdraws: bool = False) -> str:
        """None takes the report back. It returns one of the outcomes that `Scorer` lists."""
        while True:  # until nobody has written the page in between
            reads = [self._secret, self._proven, self._receipt, self._learned, self._began, *self._old.keys]
            reads += [*map(self._log.head_key, self._pages), *self._lessons[Kind.SPAM], *self._lessons[Kind.HAM]]
            found = self._store.update(Update(reads=reads)).records
            delivery = self._delivery(found)
            pages = [self._log.read(page, found) for page in self._pages]
            matches = ((page, row) for page in pages for row in page.rows.values() if row.message == delivery.message)
            page, earlier = next(matches, (pages[0], None))
            outcome = self._outcome(kind, earlier or self._old.found_in(found), only_withdraws)
            if outcome == "repeated" or (outcome == "absent" and kind is not None):
                return outcome

            new = None if kind is None else self._bare_row(kind, delivery)._replace(stands=outcome != "withdrawn")
            if new and new.stands:
                new = self._described(new, delivery, found)
            if self._write(page, earlier, pages[0], new):
                self._old.take_back(self._store, found)
                return outcome

    def _write(self, page: Page, earlier: Report | None, own_page: Page, new: Report | None) -> bool:
        """The earlier report is on another page if the sender has been proven since, or if the user's login made it."""
        if earlier and page is not own_page:
            return self._log.write(page, [earlier]) and (new is None or self._log.write(own_page, [], new))
        return not (earlier or new) or self._log.write(own_page, [earlier] if earlier else [], new)

    def _outcome(self, kind: Kind | None, earlier: Report | legacy.Vote | None, only_withdraws: bool) -> str:
        is_same = earlier is not None and earlier.spam == (kind is Kind.SPAM)
        if earlier is None or not earlier.stands:
            return "absent" if kind is None or is_same or only_withdraws else "new"
        if kind is None:
            return "withdrawn"
        if not is_same:
            return "reversed" if self._by == ADMIN else "withdrawn"
        if only_withdraws:
            return "absent"
        says_more = kind is Kind.HAM and isinstance(earlier, Report) and earlier.kind is Kind.FILED
        return "new" if says_more else "repeated"

    def _delivery(self, found: _Records) -> Delivery:
        """Without a seal, as from release 1.1, the receipt of a recent message shows that it was judged."""
        facts, judged = self._facts, self._facts.judged
        unproven = Delivery(message_key(facts.headers)[:16], Outcome.UNSURE, arrived=facts.time)
        if not self._is_reputation:
            return unproven
        receipt = found.get(self._receipt)
        was_flagged = bool(judged.was_spam) if judged else facts.is_flagged
        is_kept = receipt is not None and not (judged.lands_in_junk if judged else was_flagged)
        unsealed = unproven._replace(
            outcome=Outcome.GOOD if is_kept else Outcome.UNSURE,
            traits=[trait.id for trait in facts.traits],
            facets=scope.facets_of(facts, self._sender),
            arrived=receipt.time if receipt else facts.time,
            was_seen=receipt is not None,
            was_flagged=was_flagged and facts.is_flagged_for_all,
            was_kept=is_kept,
            is_bounce=facts.is_bounce,
        )
        if self._in_junk and receipt is None:
            unsealed = unsealed._replace(was_seen=True)
        elif (learned := found.get(self._learned)) and learned.total:
            traits = [trait.id for trait in as_saved(facts.traits, facts.score is not None)]
            unsealed = unsealed._replace(outcome=Outcome(learned.note), traits=traits, arrived=learned.total)
            is_stranger = self._kept((), self._own_address(), 0.0)[scope.WHOLE] <= KEEPING
            unsealed = unsealed._replace(was_seen=True, was_kept=True, was_stranger=is_stranger)
        return opened(found.get(self._secret), facts, self._who, unsealed)

    def _bare_row(self, kind: Kind, delivery: Delivery) -> Report:
        address = self._sender.slot.address
        return Report(delivery.message, self._by, kind, self._facts.time, address[-254:], *self._who, self._list)

    def _described(self, row: Report, delivery: Delivery, found: _Records) -> Report:
        row = row._replace(old_stance=self._old.stance_in(found))
        if not self._is_reputation:
            return row
        row = row._replace(
            was_seen=delivery.was_seen or self._by == ADMIN,
            was_flagged=delivery.was_flagged,
            was_kept=delivery.was_kept,
            was_good=delivery.outcome in (Outcome.GOOD, Outcome.RESCUED),
            is_doubtful=self._sender.authentication is Authentication.NONE and self._proven in found,
            recipient=delivery.recipient or self._own_address(),
            arrived=delivery.arrived,
            kept_before=delivery.kept_before,
            facets=",".join(delivery.facets),
            run=int(found[self._began].total) if self._began in found else 0,
        )
        if row.recipient:
            kept = self._kept(delivery.facets, row.recipient, row.time)
            row = row._replace(kept=",".join(f"{round(weight, 2):g}" for weight in kept.values()))
        teaches = self._teaches(row, delivery, found)
        return row._replace(teaches=teaches, traits="" if teaches is Teaches.NOBODY else "".join(delivery.traits))

    def _kept(self, facets: Sequence[str], recipient: str, now: float) -> dict[str, float]:
        keeping = Keeping(self._policy, self._known_as, facets, [recipient])
        return keeping.kept_in(self._store.update(Update(reads=keeping.reads)).records, now)

    def _own_address(self) -> str:
        """Where the seal names no recipient. A login stands for the address in the copy, if that is the login's."""
        theirs = [names[0] for to in self._facts.recipients if self._by in (names := names_of(to, self._policy))]
        return "" if self._by == ADMIN else person(theirs[0] if theirs else self._by)

    def _teaches(self, row: Report, delivery: Delivery, found: _Records) -> Teaches:
        """Backscatter looks just like a real bounce, so it teaches nothing."""
        if row.kind is Kind.FILED or not (row.was_seen and delivery.traits) or (row.spam and delivery.is_bounce):
            return Teaches.NOBODY
        if self._by == ADMIN:
            return Teaches.EVERYONE
        if row.spam and not (delivery.was_stranger and self._may_teach):
            return Teaches.NOBODY
        own, everyone = (Tally.of(found[key]) if key in found else NONE for key in self._lessons[row.kind])
        taught, others = own.at(row.time, self._half_life), everyone.number - bool(own.number)
        if row.spam and others < 1:
            return Teaches.EVERYONE
        mean = (everyone.at(row.time, self._half_life) - taught) / max(others, 1)
        if taught < _FREE_LESSONS + _TIMES_THE_MEAN * mean:
            return Teaches.EVERYONE
        return Teaches.REPORTER if row.spam else Teaches.NOBODY
