"""One HTML page about a whole study. It holds its own audio, draws its pictures from that, and loads nothing."""

from hsjax.compat.modules import keep_module_names

__all__ = ["Report"]
__getattr__ = keep_module_names(__name__)
