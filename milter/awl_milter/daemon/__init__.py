"""`serve` and `guard`: sessions, the gate to the store, logs and metrics.

It imports the library, `settings`, `headers`, `dkim` and `text`.
"""
