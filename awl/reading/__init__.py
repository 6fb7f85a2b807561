"""Headers to facts: the origin, the sender, the signer and the score.

Pure functions, in time linear in their input. They import only the nouns.
"""
