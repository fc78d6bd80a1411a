"""A Griffe extension: the manual shows each `option` field with its default, and its help as its docstring."""

import ast
from typing import Any

import griffe


class OptionHelp(griffe.Extension):
    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        call = getattr(node, "value", None)
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "option":
            if any(word.arg == "listed" for word in call.keywords):
                attr.public = False
            attr.value = ast.unparse(call.args[0])
            attr.docstring = griffe.Docstring(ast.literal_eval(call.args[1]), parent=attr)
