"""Lists in an SQL table: SQLite, PostgreSQL and MySQL or MariaDB."""
