"""Lists in an SQL table: SQLite, PostgreSQL and MySQL or MariaDB.

store.py fulfils the contract with the statements in queries.py, and on a server sends a message as the one script
of message.py. What differs between the databases is in dialects/, and what their URLs may say in options/.
"""
