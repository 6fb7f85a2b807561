"""The subcommands. Each parses its arguments, calls a folder below, and prints."""
