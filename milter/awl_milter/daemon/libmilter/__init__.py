"""Every workaround for libmilter."""
