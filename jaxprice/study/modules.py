"""The user's own sellers and buyers, named in a study file as `module:name`."""

import hashlib
import importlib
import re
import sys
import types
from pathlib import Path
from typing import Any

from jaxprice.core.errors import InputError, suggest

_REFERENCE = re.compile(r"(.{2,}|[^:]):([A-Za-z_]\w*)")


def is_reference(text: str) -> bool:
    return _REFERENCE.fullmatch(text) is not None


class Modules:
    """Looks beside the study file first, and keeps the source of what it finds there."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.sources: dict[str, bytes] = {}
        """By module name. Workers get these, so they need no shared disk."""

    def find(self, reference: str) -> Any:
        where, name = reference.rsplit(":", 1)
        path = self._folder / (where if where.endswith(".py") else f"{where.replace('.', '/')}.py")
        try:
            module = self._beside(path) if path.is_file() else importlib.import_module(where)
        except Exception as error:
            raise InputError(
                f'Cannot load "{where}" ({type(error).__name__}: {error}). Put a working module '
                f"in {self._folder.resolve()}, or install it."
            ) from error
        if not hasattr(module, name):
            public = [known for known in vars(module) if not known.startswith("_")]
            raise InputError(f'"{where}" has no "{name}". {suggest(name, public)}')
        return getattr(module, name)

    def _beside(self, path: Path) -> types.ModuleType:
        source = path.read_bytes()
        # The name follows the content, so an edited module is never mistaken for the old one.
        name = f"_jaxprice_study_{hashlib.sha256(source).hexdigest()[:16]}"
        self.sources[name] = source
        return install(name, source, path)


def install(name: str, source: bytes, path: Path | None = None) -> types.ModuleType:
    """Run a module's source under this name, once in each process."""
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path or f"{name}.py")
        try:
            exec(compile(source, module.__file__, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
