"""The cache folder: what it holds, and its size limit."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
