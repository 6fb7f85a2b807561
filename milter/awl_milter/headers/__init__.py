"""The headers that we write: our own, and the scanner's when asked to.

It imports the library and `text`.
"""
