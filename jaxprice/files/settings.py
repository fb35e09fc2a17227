"""Read a TOML file into a checked model, and report a mistake by its key."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from jaxprice.core import limits
from jaxprice.core.errors import InputError, suggest

Model = TypeVar("Model", bound="Settings")


class Settings(pydantic.BaseModel):
    """A table of a settings file. An unknown key is a mistake."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, whatever byte-order mark or line ends its editor gave it."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.SETTINGS_BYTES + 1)
    except FileNotFoundError:
        near = [entry.name for entry in path.parent.glob("*.toml")]
        hint = suggest(path.name, near) if near else "Check the path."
        raise InputError(f"There is no file {path}. {hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}. Check the path.") from None
    if len(raw) > limits.SETTINGS_BYTES:
        raise InputError(
            f"{path} is over {limits.SETTINGS_BYTES // 2**20} MiB. "
            "Move its large tables to files of their own, and give their paths."
        )
    try:
        return tomllib.loads(_decode(raw).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, decimals a point, and paths "
            "forward slashes."
        ) from None


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    return raw.decode("utf-8-sig")


def validated(
    model: type[Model], table: Any, path: str | os.PathLike[str], within: str = ""
) -> Model:
    """One table of a file as a model. `within` is the table's own key."""
    prefix = f"{within}." if within else ""
    if not isinstance(table, dict):
        raise InputError(f'{path}: "{within}" must be a table, which starts with [{within}].')
    try:
        return model.model_validate(table)
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    key = str(fault["loc"][0])
    if fault["type"] == "extra_forbidden":
        raise InputError(f'{path}: unknown key "{prefix}{key}". {suggest(key, model.model_fields)}')
    if fault["type"] == "missing":
        raise InputError(f'{path}: the key "{prefix}{key}" is missing. Add it.')
    wanted = model.model_fields[key].description
    reason = f"It must be {wanted}" if wanted else fault["msg"].replace("Input", "It")
    raise InputError(f'{path}: "{prefix}{key}" cannot be {table[key]!r:.60}. {reason}.')
