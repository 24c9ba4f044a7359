"""Measurements that take minutes. README.md lists them."""
