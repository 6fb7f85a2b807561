"""Every setting, declared once. Its default is that of the dataclass field of the same name.

conf/awl-milter.ini and docs/settings.rst are made from this by docs/generate.py.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from awl.policy import Policy
from awl.stores.location import StoreOptions
from awl_milter.settings import values as v
from awl_milter.settings.sockets import Endpoint


@dataclass(frozen=True)
class MilterOptions:
    socket: Endpoint = field(default=Endpoint(host="127.0.0.1", port=8895))
    guard_socket: Endpoint = field(default=Endpoint(host="127.0.0.1", port=8894))
    socket_mode: int | None = None
    socket_group: int | None = None
    stop_timeout: float = 10.0
    log: str = "stderr"
    syslog_socket: str = "/dev/log"
    metrics: Endpoint | None = None
    expire_days: int | None = None
    report_spool: str = ""
    report_listen: Endpoint | None = None
    report_token_file: str = ""


@dataclass(frozen=True)
class DkimOptions:
    verify: bool = False
    nameservers: tuple[Endpoint, ...] = ()
    timeout: float = 2.0
    max_size_mb: float = 10.0


@dataclass(frozen=True)
class Actions:
    rewrite_spam_headers: bool | Literal["rescued"] = False
    quarantine_above: float | None = None
    reject_above: float | None = None
    mark_own_mail: bool = True
    mode: str = "act"
    exempt: tuple[str, ...] = ()


@dataclass(frozen=True)
class Config:
    milter: MilterOptions = field(default_factory=MilterOptions)
    policy: Policy = field(default_factory=Policy)
    store: StoreOptions = field(default_factory=StoreOptions)
    dkim: DkimOptions = field(default_factory=DkimOptions)
    actions: Actions = field(default_factory=Actions)
    path: str | None = None
    sources: Mapping[str, str] = field(default_factory=dict, compare=False)
    """For each `[section] name` that is set, the file or the variable that sets it."""

    @property
    def end_of_watch(self) -> str:
        """What the admin does to have the milter act."""
        source = self.sources.get("[action] mode", self.path)
        return "run: awl-milter setup --apply --act" if source == self.path else f"set {source}=act, and restart"


class Setting(NamedTuple):
    """`home` names the part of Config that holds the value; `score` is the policy's ScoreRules."""

    name: str
    home: str
    parse: Callable[[str], Any]
    help: str


_POINTS = v.number(-1000, 1000)
_SECONDS = v.number(0.01, 300)

# fmt: off
SECTIONS: dict[str, list[Setting]] = {
    "milter": [
        Setting("socket", "milter", Endpoint.parse,
                "Where serve listens: inet:PORT@HOST, Postfix's inet:HOST:PORT, or unix:/PATH. Whoever "
                "can connect can teach the list, so keep it on loopback."),
        Setting("guard_socket", "milter", Endpoint.parse, "Where guard listens."),
        Setting("socket_group", "milter", v.optional(v.group_id),
                "The group of a unix socket, such as postfix. The milter's user must be in it."),
        Setting("socket_mode", "milter", v.optional(v.file_mode),
                "The mode of a unix socket. Empty: 0660 with a socket_group, else 0666."),
        Setting("stop_timeout", "milter", _SECONDS,
                "Seconds that messages in hand get to finish after TERM or INT."),
        Setting("log", "milter", v.choice("stderr", "syslog"), "stderr, or syslog (facility mail)."),
        Setting("syslog_socket", "milter", v.line, "The unix socket of the syslog daemon."),
        Setting("metrics", "milter", v.optional(lambda text: Endpoint.parse_tcp(text, "127.0.0.1")),
                "Where serve offers Prometheus metrics: PORT (on loopback) or HOST:PORT. Empty: off."),
        Setting("expire_days", "milter", v.optional(v.whole(1, 100_000)),
                "Where no timer runs expire, serve runs it with this --days, at its start and then daily. Empty: off."),
        Setting("report_spool", "milter", v.line,
                "The folder from which serve learns the reports that Dovecot's hook leaves. Empty: reports in "
                "$STATE_DIRECTORY, which for the service is /var/lib/awl-milter; without that variable, none."),
        Setting("report_listen", "milter", v.optional(lambda text: Endpoint.parse_tcp(text, "127.0.0.1")),
                "Where serve takes reports over HTTP, into report_spool: PORT (on loopback) or HOST:PORT. Empty: off."),
        Setting("report_token_file", "milter", v.line,
                "A file whose first line is the token that a report over HTTP must bear, of 16 characters or more."),
    ],
    "score": [
        Setting("headers", "score", v.listed(v.score_header, 1),
                "The first of these that a message has gives the score. List only what your scanner "
                "writes, and delete senders' copies ahead of it."),
        Setting("required", "score", v.threshold,
                "The score from which a message is spam. auto takes the threshold that the scanner's header "
                "names for each message, else that scanner's stock one: 6 for rspamd, otherwise 5."),
        Setting("limit", "score", v.number(0, 1e6),
                "A score beyond this, either way, is an override and not a measurement."),
        Setting("pattern", "score", v.optional(v.score_pattern),
                "A regular expression for a site's own form, tried before the known ones on the unfolded "
                "value. Its group named score, else its first, is the number. Example: points=(\\S+)"),
        Setting("scales", "score", v.scales,
                "HEADER:FACTOR for each header that is not in SpamAssassin's points. Example: "
                "X-VR-SPAMSCORE:0.05"),
    ],
    "awl": [
        Setting("model", "policy", v.choice("awl", "reputation"),
                "awl is SpamAssassin's rule, exactly. reputation also reads DKIM and DMARC, and learns traits."),
        Setting("factor", "policy", v.number(0, 1), "How far a score moves toward the mean, from 0 to 1."),
        Setting("ipv4_mask_len", "policy", v.whole(0, 32), "The bits of an IPv4 origin that the key holds."),
        Setting("ipv6_mask_len", "policy", v.whole(0, 128), "The same for IPv6."),
        Setting("origin", "policy", v.choice("earliest", "trusted"),
                "earliest takes the oldest public relay, as SpamAssassin does; a sender can forge it. "
                "trusted takes the newest public relay outside trusted_networks; a sender cannot."),
        Setting("trusted_networks", "policy", v.listed(v.network),
                "Your own public relays and gateways, whose Received headers are believed. Private "
                "addresses need not be listed."),
        Setting("untrusted_networks", "policy", v.listed(v.network),
                "Private addresses that hide outside clients, such as a container's NAT or a proxy. Without a "
                "login their mail is never the site's own, and the Received headers below them are the sender's."),
        Setting("origin_headers", "policy", v.listed(v.header_name),
                "Headers whose addresses count as the oldest relays, for origin = earliest."),
        Setting("distinguish_signed", "policy", v.yes_or_no,
                "Keep DKIM-signed mail apart, by signer instead of by network. Needs [dkim] authserv_ids "
                "or verify."),
        Setting("count_once", "policy", v.yes_or_no,
                "Under model = awl, count the copies and retries of a message once, as the reputation model "
                "always does. It keeps a note of each message for 14 days."),
        Setting("min_count", "policy", v.whole(0, 1_000_000),
                "Leave the score alone until the sender has this many earlier messages. welcome and "
                "block act at once all the same."),
        Setting("max_adjustment", "policy", v.optional(v.number(0, 1000)),
                "The most points that a score moves, either way. Empty: no cap."),
    ],
    "reputation": [
        Setting("half_life_days", "policy", v.number(0.01, 100_000),
                "Senders' histories, users' and the admin's reports, and the counts of traits all lose half their "
                "weight in this time. Users' reports fade by it under model = awl too."),
        Setting("trust_correspondents", "policy", v.yes_or_no,
                "Lower the score of mail from people to whom authenticated users have written."),
    ],
    "store": [
        Setting("url", "store", v.line,
                "A path (a DBM file), sqlite:///relative, sqlite:////absolute, postgresql://HOST/DB, "
                "mysql://HOST/DB, redis://HOST/0, redis+cluster://HOST:PORT,HOST:PORT, or SpamAssassin's "
                "DBI:... Empty: auto-welcomelist in $STATE_DIRECTORY, else in ~/.local/state/awl-milter "
                "(under $XDG_STATE_HOME where that is set)."),
        Setting("table", "store", v.line, "The SQL table, or the start of every Redis key."),
        Setting("username", "policy", v.list_name,
                "The name of the site's list. In a DBM file, GLOBAL is the one that SpamAssassin reads."),
        Setting("per_recipient", "policy", v.yes_or_no,
                "Keep a list for each recipient address. A message to several uses the site's list."),
        Setting("recipient_delimiter", "policy", v.delimiters,
                "Each of these characters starts a tag in a user's address, as in Postfix. With -, the reports of "
                "bo@example.net also decide mail to bo-shop@example.net, which under per_recipient uses the same list. "
                "For reports, + always starts a tag."),
        Setting("db_user", "store", v.line, "The database login, if it is not in the URL."),
        Setting("password", "store", v.line,
                "The database password, if it is not in the URL. Quote it if it holds a space."),
        Setting("password_file", "store", v.line, "A file whose first line is the database password."),
        Setting("timeout", "store", _SECONDS,
                "Seconds that a message waits for the store before it passes with skipped=store-error."),
        Setting("pool_size", "store", v.whole(1, 200), "How many messages may use a database server at once."),
        Setting("format", "store", v.choice("lmdb", "berkeley"),
                "The format of a new DBM file: lmdb, or berkeley to share it with SpamAssassin."),
        Setting("file_mode", "store", v.file_mode, "The mode of a new DBM or SQLite file."),
        Setting("lock_method", "store", v.choice("both", "nfssafe", "flock"),
                "Which of SpamAssassin's locks to take on its DBM file: both, nfssafe or flock."),
        Setting("ttl_days", "store", v.number(0, 100_000),
                "Redis drops a sender who has not written for this long. 0: never."),
        Setting("factory", "store", v.line,
                "MODULE:CLASS of your own PersistentAddrList, which is then used in place of url."),
    ],
    "dkim": [
        Setting("authserv_ids", "policy", v.listed(v.domain),
                "Believe dkim=pass in Authentication-Results under these ids. Run guard first, which "
                "deletes a sender's claims to them."),
        Setting("verify", "dkim", v.yes_or_no,
                "Verify DKIM signatures here. Only then does the milter ask for the body, or use DNS."),
        Setting("nameservers", "dkim", v.listed(v.nameserver),
                "ADDRESS or ADDRESS:PORT of each name server. Empty: the system's."),
        Setting("timeout", "dkim", _SECONDS, "Seconds for all of a message's verifying; then it is unsigned."),
        Setting("max_size_mb", "dkim", v.number(0.001, 1000), "A larger body is not verified."),
    ],
    "action": [
        Setting("mode", "actions", v.choice("act", "watch"),
                "Under watch the milter judges, learns and counts, but every verdict, score and scanner's header "
                "stays the scanner's. stats then says what act would do."),
        Setting("exempt", "actions", v.listed(v.recipients),
                "Addresses and @DOMAINs, as the envelope names them, whose mail keeps the scanner's verdict. A "
                "message to several recipients keeps it for all of them if one is exempt."),
        Setting("rewrite_spam_headers", "actions", v.yes_no_or_rescued,
                "no leaves the scanner's headers alone. rescued makes them all say ham on a message that the "
                "scanner flagged and the milter did not, and leaves other mail alone. yes makes X-Spam-Flag, "
                "X-Spam-Status, X-Spam-Level, and rspamd's X-Spam and X-Rspamd-Action, follow the adjusted score "
                "both ways, so a rule that discards flagged mail also discards what the milter lifts."),
        Setting("mark_own_mail", "actions", v.yes_or_no,
                "no keeps our headers off the site's own mail, and so off what it sends out."),
        Setting("quarantine_above", "actions", v.optional(_POINTS),
                "Hold a message in the mail server's queue if its adjusted score is above this. Empty: never."),
        Setting("reject_above", "actions", v.optional(_POINTS),
                "Refuse a message if its adjusted score is above this. Empty: never."),
    ],
}
# fmt: on

SECRET = ("url", "password")
"""Errors never repeat these settings' values."""
