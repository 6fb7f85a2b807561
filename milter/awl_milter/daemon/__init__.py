"""`serve` and `guard`: sessions, the gate to the store, users' reports, logs and metrics.

It imports the library, `saved`, `settings`, `headers`, `dkim` and `text`.
"""
