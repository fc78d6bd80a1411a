"""Tables as people and spreadsheets save them."""

from hsjax.compat.modules import keep_module_names

__getattr__ = keep_module_names(__name__)
