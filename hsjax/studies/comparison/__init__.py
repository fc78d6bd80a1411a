"""Comparing runs on the same subjects: finished runs, sweeps and tunings."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
