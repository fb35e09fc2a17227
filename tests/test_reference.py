"""The reference is made from the docstrings, so these check that nothing public is left out."""

import inspect
import pkgutil
import re

import pytest

import jaxprice as jp
from docs.hooks.entries import entries

EACH_ENTRY = pytest.mark.parametrize("entry", entries(), ids=lambda entry: entry.name)


def listed(target, section):
    found = re.search(rf"^{section}:\n((?: .*\n?)+)", inspect.getdoc(target) or "", re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", found[1], re.MULTILINE) if found else []


def parameters(target):
    return [name for name in inspect.signature(target).parameters if name != "self"]


def test_every_public_name_stands_in_the_reference_once():
    titles = [entry.title for entry in entries()]
    exported = [title.removeprefix("jaxprice.") for title in titles if "." in title]
    assert sorted(exported) == sorted(jp.__all__)
    assert len(set(titles)) == len(titles)


@EACH_ENTRY
def test_every_parameter_is_described(entry):
    target = pkgutil.resolve_name(entry.path)
    assert target.__module__ == entry.module
    assert target.__doc__
    never_built = (
        jp.Result,
        jp.Plan,
        jp.Observation,
        jp.Seller,
        jp.InputError,
        jp.ConvergenceError,
    )
    if entry.name in jp.__all__ and target not in never_built:
        assert listed(target, "Args") == parameters(target)
    for name in entry.methods:
        method = getattr(target, name)
        assert method.__doc__, name
        described = listed(method, "Args") + re.findall(r"`(\w+)=?`", method.__doc__)
        assert set(parameters(method)) <= set(described), name


@EACH_ENTRY
def test_the_attributes_that_are_promised_are_those_that_are_described(entry):
    target = pkgutil.resolve_name(entry.path)
    fields = listed(target, "Attributes")
    assert set(fields) <= set(entry.attributes)
    for name in set(entry.attributes) - set(fields):
        member = inspect.getattr_static(target, name)
        assert inspect.ismethoddescriptor(member) or isinstance(member, property), name
        assert member.__doc__, name
