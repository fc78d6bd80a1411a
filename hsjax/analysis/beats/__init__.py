"""What a screened recording's beats hold: the murmur's timing and grade, and the measurements of each beat."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
