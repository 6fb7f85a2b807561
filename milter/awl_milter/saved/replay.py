"""Judges saved mail in order, as the milter would have."""

import os
from collections.abc import Iterable, Iterator

from awl.judge import Scorer
from awl.reading.facts import Facts
from awl.stores.base import Store, chunks
from awl.verdict import Verdict
from awl_milter.errors import ConfigError
from awl_milter.saved.evaluation import Evaluation, labelled, read_labels
from awl_milter.saved.learned import LearnedMail
from awl_milter.saved.mail import SavedMail
from awl_milter.saved.reporters import Reporters
from awl_milter.text.terminal import with_progress

_BATCH = 500  # messages a commit: few enough that a running milter hardly waits
_Case = tuple[str, Facts, bool | None]


def from_paths(saved: SavedMail, paths: tuple[str, ...], labels: str | None) -> Iterable[_Case]:
    if labels is None:
        return ((source, facts, None) for source, facts in saved.read(paths))
    known = read_labels(labels)
    if all(os.path.isfile(path) or os.path.isdir(path) for path in paths):
        # Unlike a pipe these can be read twice, so a miscount is found before anything is learned.
        count = saved.count(paths)
        if count != len(known):
            raise ConfigError(f"{labels} has {len(known)} labels, but there are {count} messages")
    return ((*message, label) for message, label in labelled(saved.read(paths), known, labels))


def from_folders(saved: SavedMail, ham: tuple[str, ...], spam: tuple[str, ...]) -> Iterable[_Case]:
    cases = [(*message, False) for message in saved.read(ham, apart=spam)]
    cases += [(*message, True) for message in saved.read(spam, apart=ham)]
    return sorted(cases, key=lambda case: case[1].time)


def judged(
    cases: Iterable[_Case],
    scorer: Scorer,
    store: Store,
    evaluation: Evaluation | None,
    reporters: Reporters | None,
    learned: LearnedMail,
) -> Iterator[list[tuple[str, Verdict]]]:
    """The verdicts, a committed batch at a time."""
    for batch in chunks(enumerate(with_progress(cases, "messages"), 1), _BATCH):
        for _, (_, facts, label) in batch:
            if label is not None:
                learned.look(facts, store)
        results = []
        with store.batch():
            for number, (source, read, label) in batch:
                facts = reporters.before(read, store) if reporters else read
                verdict = scorer.decide(facts, store)
                results.append((source, verdict))
                if evaluation is None or label is None:
                    continue
                if evaluation.count(source, verdict, label) and reporters:
                    reporters.misfiled(number, facts._replace(judged=verdict), label, store)
            scorer.save_counts(store)
        yield results
    if evaluation and reporters:
        reporters.finish(store)
        evaluation.reports, evaluation.late_reports = reporters.made, reporters.late
