"""What admins do to a list: look, override, copy and expire.

It imports the library, `settings`, `saved`, `headers` and `text`, and leaves results to its caller to print.
"""
