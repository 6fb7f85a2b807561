"""The measurements that the docs quote. Run them with ./run bench."""
