"""Writes docs/api.md from the public names' signatures and docstrings: python docs/make_api.py"""

import ast
import dataclasses
import importlib
import inspect
import textwrap
from pathlib import Path
from typing import Any

import hsjax
from hsjax.config import Options

PAGE = Path(__file__).with_name("api.md")
_OPENING = """# API reference

These are the public names: those in each subpackage's `__all__`. They keep working in later releases; others may not.
`hsjax.analyze`, `hsjax.load_audio` and `hsjax.InputError`, the one error for bad input, are also at the top level.
`help()` gives each array's shape. `python docs/make_api.py` writes this page.
"""


def page() -> str:
    parts = [_OPENING]
    for name in hsjax._SUBPACKAGES:
        package = importlib.import_module(f"hsjax.{name}")
        parts.append(f"## `hsjax.{name}`\n\n{inspect.getdoc(package)}\n")
        parts += [_entry(public, getattr(package, public)) for public in package.__all__]
    return "\n".join(parts)


def _entry(name: str, value: Any) -> str:
    if not callable(value):
        size = f" of {len(value)} items" if hasattr(value, "__len__") else f", {value}"
        return f"### `{name}`\n\nA constant `{type(value).__name__}`{size}.\n"
    node = _definition(value)
    text = f"### `{name}`\n\n```text\n{_call(name, node)}\n```\n\n{_markdown(ast.get_docstring(node) or '')}\n"
    if isinstance(node, ast.ClassDef):
        methods = (part for part in node.body if isinstance(part, ast.FunctionDef) and not part.name.startswith("_"))
        lines = [f"- `{_call(m.name, m)}`: {doc.splitlines()[0]}" for m in methods if (doc := ast.get_docstring(m))]
        if issubclass(value, Options):
            own = [field for field in dataclasses.fields(value) if "help" in field.metadata]
            lines += [f"- `{field.name}={field.default!r}`: {field.metadata['help']}" for field in own]
        text += "\n" + "\n".join(lines) + "\n" if lines else ""
    return text


def _definition(value: Any) -> ast.FunctionDef | ast.ClassDef:
    """Reads the source, which unlike a repr is the same under every version of Python and JAX."""
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(value)))).body
    assert isinstance(node, ast.FunctionDef | ast.ClassDef)
    return node


def _call(name: str, node: ast.FunctionDef | ast.ClassDef) -> str:
    if isinstance(node, ast.ClassDef):
        for part in node.body:
            if isinstance(part, ast.FunctionDef) and part.name == "__init__":
                return _call(name, part)
        fields = (part for part in node.body if isinstance(part, ast.AnnAssign))
        return f"{name}({', '.join(ast.unparse(f.target) for f in fields if 'ClassVar' not in ast.unparse(f))})"
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    node.args.args = [argument for argument in node.args.args if argument.arg not in ("self", "cls")]
    is_property = any(ast.unparse(decorator) == "property" for decorator in node.decorator_list)
    return name if is_property else f"{name}({ast.unparse(node.args)})"


def _markdown(docstring: str) -> str:
    """Turns the indented entries of a section into a list, and drops the doctests."""
    lines = docstring.partition(">>>")[0].strip().splitlines()
    return "\n".join(f"- {line[4:]}" if line[:4] == "    " and line[4] != " " else line for line in lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
