"""Shares work among threads, devices and hosts."""
