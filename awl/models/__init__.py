"""Facts and history to a verdict: SpamAssassin's mean, the reputation model, and admins' orders.

All scoring policy is here. They import the nouns, `reading`, and the stores' contract.
"""
