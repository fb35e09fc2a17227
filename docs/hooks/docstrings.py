"""A Griffe extension that shows each name of the reference as its user meets it."""

import re
import textwrap
from typing import Any

import griffe
from entries import entries  # The hook `reference.py` has loaded it.


class Public(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        found = [(each, pkg.modules_collection[f"{each.module}.{each.name}"]) for each in entries()]
        classes = {entry.name: entry.path for entry, target in found if target.is_class}
        for entry, target in found:
            if target.is_class:
                _settle_constructor(target)
                _add_properties(target, entry.attributes)
            others = {name: path for name, path in classes.items() if name != entry.name}
            for part in (target, *(target.all_members[name] for name in entry.methods)):
                _drop_types(part)
                _link(part.docstring, others)


def _settle_constructor(target: griffe.Class) -> None:
    """Show a constructor only where `Args` describes one. Equinox makes one from the fields."""
    if "Args:" not in target.docstring.value:
        for each in (target, *target.mro()):
            each.members.pop("__init__", None)
    elif "__init__" not in target.all_members:
        fields = [each for each in target.members.values() if each.is_attribute]
        kind = griffe.ParameterKind.positional_or_keyword
        parameters = (griffe.Parameter(each.name, default=each.value, kind=kind) for each in fields)
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        target.set_member("__init__", constructor)


def _add_properties(target: griffe.Class, names: list[str]) -> None:
    """List fields and properties together under `Attributes`, in the order of the entry."""
    text, _, listed = target.docstring.value.partition("\n\nAttributes:\n")
    described = dict(re.findall(r"^    (\w+): (.*(?:\n+     .*)*)", listed, re.M))
    items = ""
    for name in names:
        member = target.all_members[name]
        member.annotation = None
        if name not in described and "property" in member.labels and member.docstring:
            described[name] = textwrap.indent(member.docstring.value, 8 * " ").lstrip()
        if name in described:
            items += f"\n    {name}: {described[name]}"
    target.docstring.value = text + (items and f"\n\nAttributes:{items}")


def _drop_types(target: Any) -> None:
    """Annotations name private aliases, so the docstrings give types and shapes in words."""
    for parameter in target.parameters:
        parameter.annotation = None
        if isinstance(constant := parameter.default, griffe.ExprName):
            parameter.default = target.modules_collection[constant.canonical_path].value
    if target.is_function:
        target.returns = None


def _link(docstring: griffe.Docstring | None, paths: dict[str, str]) -> None:
    """Link the classes that a docstring names. Written there, links would clutter `help`."""
    if docstring is not None:
        named = rf"(?<!\[)`({'|'.join(paths)})`"
        docstring.value = re.sub(named, lambda m: f"[{m[0]}][{paths[m[1]]}]", docstring.value)
