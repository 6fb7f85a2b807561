"""Lists in an SQL table: SQLite, PostgreSQL and MySQL or MariaDB.

store.py fulfils the contract with the statements in queries.py, and on a server sends a message as the one script
of script.py. dialect.py says what the store asks of a database, and each database has a file that answers it.
"""
