"""The milter behind `guard`: deletes the headers that only the site's own filters may write."""

from typing import Any

from awl.key import to_text
from awl.policy import Policy, ScoreRules
from awl.reading.authentication import claims_id
from awl_milter.daemon.session import CONTINUE, Service, Session
from awl_milter.headers.rewriting import SPAM_NAMES
from awl_milter.headers.status import OWN_NAMES

_FILED_ON = ("x-spam-bar", "x-spamd-bar")
_ALWAYS = frozenset((*ScoreRules().all_names, *SPAM_NAMES, *_FILED_ON, *OWN_NAMES))
_RESULTS = "authentication-results"


def guarded_names(policy: Policy) -> frozenset[str]:
    """The configured score headers, and those that filters commonly read whatever is configured."""
    return _ALWAYS.union(policy.score.names)


class GuardService(Service):
    name = "awl-milter-guard"

    def session(self, context: Any) -> Session:
        return GuardSession(self, context)


class GuardSession(Session):
    """It keeps no header's text, so it has no limit on their number or size."""

    def __init__(self, service: Service, context: Any) -> None:
        super().__init__(service, context)
        self.begin()

    def begin(self) -> None:
        self._policy = self.service.config.policy
        self._names = guarded_names(self._policy)
        self._counts: dict[str, int] = {}
        self._doomed: dict[str, list[int]] = {}

    def header(self, name: str, value: bytes) -> None:
        name = name.rstrip().lower()
        if name in self._names or name == _RESULTS:
            self._counts[name] = position = self._counts.get(name, 0) + 1
            if name in self._names or claims_id(to_text(value), self._policy.authserv_ids):
                self._doomed.setdefault(name, []).append(position)

    def finish(self) -> int:
        if self.holds_as_flood(sum(map(len, self._doomed.values()))):
            return CONTINUE
        for name, positions in self._doomed.items():
            self.delete_headers(name, positions)
        if self._doomed:
            deleted = " ".join(f"{name}={len(positions)}" for name, positions in self._doomed.items())
            self.service.log.info(f"{self.queue_id}: deleted {deleted}")
        return CONTINUE
