"""Puts the milter into a site's mail path, and takes it out again. It imports `site` and `check`.

The rule: with an empty list, every message that was accepted is still accepted, and lands where it did. Only
mail that the scanner flagged, and that no rule of the site or the user placed, now goes to Junk. So setup
never changes who scans or how mail is delivered, and all that it writes lets mail flow while the milter is down.

`plan` reads the site and says what each file should hold. `apply` writes that, and keeps the journal.
"""
