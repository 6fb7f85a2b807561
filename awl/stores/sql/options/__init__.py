"""The options of a URL or a DSN, as typed arguments for a server's driver."""
