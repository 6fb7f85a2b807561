"""What is wrong with the milter and the servers around it. It changes nothing, and imports `site` and `daemon`.

What is certainly wrong is a FAIL, and what cannot be known from here is a note. Advice must be safe to
follow to the letter: above all, it must never put guard or header_checks after the scanner.
"""
