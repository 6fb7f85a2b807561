"""Each setting, declared once; the INI file; and the parsers of values and socket addresses.

It imports the library and `text`.
"""
