"""Reads the admin's other servers. It judges nothing, changes no file, and imports only `settings`."""
