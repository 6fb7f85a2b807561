"""Saved mail: reading its files, replaying it, and counting wrong verdicts.

It imports the library, `settings`, `headers`, `dkim` and `text`.
"""
