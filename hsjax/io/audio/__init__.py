"""Audio and video files: their containers and codecs."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
