"""What the milter has done: counting it, keeping the counts in the store, and showing them.

It imports headers, settings and text.
"""
