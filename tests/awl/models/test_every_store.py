"""Seeded stories with every kind of sender, report and order must end the same on a real store as in memory."""

import random
from contextlib import closing

import pytest

from awl import Client
from awl.history import DAY, EntrySlot
from awl.key import NO_NETWORK
from awl.models import erasing, orders
from awl.network import parse_ip
from awl.stores import StoreOptions, open_store
from tests.support.mail import fields
from tests.support.story import ANN, Story, scanned

NEWSLETTER = [("List-Id", "<news.example.com>")]
POST = [("List-Id", "<talk.example.org>"), ("List-Post", "<mailto:talk@example.org>")]
SENDERS = [
    (ANN, []),
    ("ann+shop@example.com", []),
    (ANN, NEWSLETTER),
    ("news-1@example.com", NEWSLETTER),
    ("news+2@example.com", NEWSLETTER),
    ("talk@example.org", [*POST, ("Reply-To", "cy@example.net")]),
    ("zoë+x@bücher.example", []),
    (f"{'long' * 70}+x@example.net", []),
]
USERS = ["bo", "cy", "di", "ed"]


def a_message(chance, number):
    """Its headers, its recipients, and who connected."""
    date = ("Date", f"1 Dec 2026 10:00:{number} +0000")
    if chance.random() < 0.05:
        return [*fields(0, "bo@example.test", None), date], "ann", Client(parse_ip("192.0.2.1"), authenticated=True)
    sender, extra = chance.choice(SENDERS)
    score, auth = chance.choice([-1, 0, 1, 3, 7, 9]), chance.choice(["pass", "pass", None, None, "fail"])
    lines = [*fields(None, sender, chance.choice(["198.51.100.7", "203.0.113.9"]), extra), date, scanned(score, auth)]
    return lines, " ".join(chance.sample(USERS, chance.choice([1, 1, 3]))), None


def give_order(story, address, score):
    lists = [story.policy.username]
    erasing.clear_other_names(story.store, story.policy, lists, address)
    orders.give(story.store, story.policy, lists, address, score, [EntrySlot("", "", NO_NETWORK)])


@pytest.mark.parametrize(
    "policy",
    [{"trust_correspondents": True}, {"per_recipient": True}, {"model": "awl", "count_once": True}],
    ids=["reputation", "per_recipient", "awl"],
)
def test_a_story_ends_as_in_memory(any_store, policy):
    chance, delivered = random.Random(1), []
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        stories = Story(store, **policy), Story(**policy)
        for number in range(300):
            draw, pause = chance.random(), chance.choice([60, 60, DAY])
            for story in stories:
                story.now += pause
            if draw < 0.7 or not delivered:
                lines, to, client = a_message(chance, number)
                for _ in range(chance.choice([1, 1, 1, 2])):  # a retry
                    real, expected = (story.deliver(lines, to, client=client) for story in stories)
                    assert real.adjusted == pytest.approx(expected.adjusted), (number, lines)
                delivered.append((real, expected))
            elif draw < 0.97:
                copies = chance.choice(delivered[-10:])
                spam, by = chance.choice([True, True, False, None]), chance.choice([*USERS, None])
                real, expected = (story.report(copy, spam, by) for story, copy in zip(stories, copies, strict=True))
                assert real == expected, number
            else:
                address, score = chance.choice([ANN, "@example.com"]), chance.choice([100, -100, None, None])
                for story in stories:
                    give_order(story, address, score)
