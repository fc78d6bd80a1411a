"""The beats of a recording, and their measurements."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
