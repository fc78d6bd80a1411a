"""A user's labels: from sheets and folder names to the values of each recording."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
