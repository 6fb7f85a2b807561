"""The options of a URL or a DSN, as typed arguments for a driver. Each is obeyed, or refused by name."""
