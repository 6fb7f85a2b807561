"""Every kind of record that a store holds beside SpamAssassin's entries: its name, and what its numbers mean.

A record has a list, an owner and a name; a weight and a total, which halve every `half_life_days` unless
they are said to be counts; a time; and a short note. `models/legacy.py` has the names that only earlier releases
wrote, and `awl_milter/stats/ledger.py` those under the owner `!stats`.

A sender is an `Identity`: an owner, which is an address or a newsletter, and a place. These are the owner's:

address:PLACE           All its messages, and the sum of their scores. The note is `==` and the latest client's IP.
flagged:PLACE           Those of them that the scanner flagged, and the sum of their scores.
run:PLACE               How many flagged messages came in a row, less the clean ones since.
lifted:PLACE            Those of them that shared traits put into Junk.
proven                  The messages that its domain vouched for, whatever their place.
inherited:PLACE         What of `address:PLACE` went to the same sender's proven mail.
list:OWNER              Its messages that count for the newsletter OWNER.
reported:address:PLACE  The admin's reports, and those of spam less those of ham.
reader:ID:USER          A recipient to whom its mail was delivered. ID is a digest of the place.
readers:ID              How many such recipients there are.
vote:ID:MESSAGE:USER    A user's report. The total is 1 for spam, -1 for ham. The weight is 0 once the opposite
                        report has withdrawn it. The note is the place. `MESSAGE+ALIAS` speaks for that alias too.
stance:ID:USER          Counts of a user's votes: the total those of the latest kind, with its sign, the weight
                        the others. For an alias, USER is `to=ALIAS`.
crowd:ID                The users who have a stance, and those for spam less those for ham.
report:admin:ID:MESSAGE The admin's report, with a total as for a vote.
report:awl:MESSAGE      The same under `model = awl`: the total is the score that it added to the entry.
seen:MESSAGE            The message has been counted, with this score. `seen:awl:` is that of `model = awl`.
contact[:MESSAGE]       A user of the site has written to this address; with that Message-ID.
order:WHERE             The admin's order, whose total is 100 for `block` and -100 for `welcome`. It holds `anywhere`,
                        or for one network or signer. The owner may be `@DOMAIN`. These never expire.
ordered:PLACE           Under `model = awl`, the entry holds an order, which `min_count` must not hide.
order                   Under `per_recipient`: in the site's list, a block is for everyone; in a recipient's, they
                        have a later order of their own.

All senders share these, under the owner `!traits`. TRAIT is a trait's id, or `all` for the whole site.

mail:TRAIT              The weight of good mail with the trait, and of spam that no user had to report.
users:TRAIT             The users who reported spam with it, and their reports.
user:DIGEST:TRAIT       One user's such reports.
lesson:DIGEST:MESSAGE:N What one report added to those, so that it can be taken back. The notes list its traits.

The owner `!site` has `secret`, whose two numbers are the key that seals messages. It never expires. Nor does
`unfinished-copy`, which marks a store that `copy` has not filled to the end.
"""

import hashlib
from typing import NamedTuple

from awl.history import RecordKey, record_key
from awl.key import to_bytes

SEEN = "seen:"
SEEN_DAYS = 14
"""A message's receipt need only outlast its sender's retries."""
HISTORY, ORDER, VOTE, LESSON, NEWSLETTER = "address:", "order:", "vote:", "lesson:", "list:"
OUR_NOTE = "=="
"""Starts the note of a history that this release wrote last. Release 1.1 writes one sign, and 1.0 none."""
TRAITS, WHOLE_SITE, SECRET = "!traits", "all", "secret"


def digest(*parts: str) -> str:
    return hashlib.blake2b(to_bytes("\0".join(parts)), digest_size=12).hexdigest()


def never_expires(key: RecordKey) -> bool:
    return key.name.startswith((ORDER, SECRET, "unfinished-copy"))


class Identity(NamedTuple):
    """Who a sender is taken to be. The place tells them from others who use the same address."""

    owner: str
    place: str

    @property
    def id(self) -> str:
        return digest(self.place)[:12]

    def key(self, user: str, kind: str) -> RecordKey:
        """Of a record that is named KIND:PLACE."""
        return record_key(user, self.owner, f"{kind}:{self.place}")

    def marked(self, mark: str) -> "Identity":
        return Identity(self.owner, f"{mark},{self.place}")


def trait_key(site: str, *parts: str) -> RecordKey:
    return record_key(site, TRAITS, ":".join(parts))


def secret_key(site: str) -> RecordKey:
    return record_key(site, "!site", SECRET)
