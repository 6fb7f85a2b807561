"""Verifying DKIM signatures here. With `verify` off, nothing that could use DNS is even loaded."""

from __future__ import annotations

from typing import TYPE_CHECKING

from awl.stores.errors import import_driver
from awl_milter.settings.declared import Config

if TYPE_CHECKING:
    from awl_milter.dkim.verifier import Verifier


def make_verifier(config: Config) -> Verifier | None:
    if not (config.dkim.verify and config.policy.uses_signers):
        return None
    import_driver("dkim", "dkim")
    from awl_milter.dkim.verifier import Verifier

    return Verifier(config.dkim)
