"""Sharing the work among cores, devices and hosts."""
