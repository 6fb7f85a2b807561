"""A memory of senders for any spam scanner: SpamAssassin's auto-welcomelist as a library.

The names below are the public interface, with those that `awl.message` and `awl.verdict` define.
The other submodules are internal.
"""

from awl.addrlist import DBBasedAddrList, SQLBasedAddrList
from awl.judge import Judge
from awl.message import Client, Headers, Message
from awl.policy import Policy, ScoreRules
from awl.stores.checker import AddrEntry, PersistentAddrList
from awl.stores.errors import StoreError
from awl.verdict import Skip, Verdict

__all__ = [
    "AddrEntry",
    "Client",
    "DBBasedAddrList",
    "Headers",
    "Judge",
    "Message",
    "PersistentAddrList",
    "Policy",
    "SQLBasedAddrList",
    "ScoreRules",
    "Skip",
    "StoreError",
    "Verdict",
]
__version__ = "1.3.0"
