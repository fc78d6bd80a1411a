"""Sharing the work among cores, devices and hosts, and checking their file systems."""
