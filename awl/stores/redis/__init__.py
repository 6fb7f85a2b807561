"""Lists in Redis, Valkey or Redis Cluster."""
