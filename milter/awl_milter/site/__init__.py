"""The admin's other servers: what `check` reads and `setup` writes.

The modules here read and do not judge; `checks/` judges what they read, and `setup/` changes it.
None imports a command or prints.
"""
