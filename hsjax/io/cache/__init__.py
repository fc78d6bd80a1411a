"""The cache of downloads, built data sets, front ends' outputs and programs. Each is an `entries.CacheEntry`."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
