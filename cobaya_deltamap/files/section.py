"""Typed, checked access to one mapping of a YAML file."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from cobaya_deltamap.base.errors import InputError, choose

from .text import native_path, read_yaml, require_file, respelled

FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Section:
    """A mapping with known `keys`, in any case. `where` starts errors; paths start at `folder`."""

    def __init__(self, content: Any, keys: Collection[str], where: str, folder: Path) -> None:
        if not isinstance(content, dict):
            raise InputError(
                f"{where}: expected lines of `key: value`, with a space after the colon."
            )
        content = respelled(content, keys, where)
        for key in content:
            choose("key", key, keys, where)
            if content[key] == "":
                raise InputError(f"{where}: {key} has no value. Give one, or remove the key.")
        self._content, self.where, self.folder = content, where, folder

    @classmethod
    def open(cls, path: Path, *keys: Sequence[str]) -> "Section":
        """The top level of a file that can have format 1, 2, ... with these `keys`, in turn."""
        return cls.of_file(read_yaml(path), path, *keys)

    @classmethod
    def of_file(cls, content: Any, path: Path, *keys: Sequence[str]) -> "Section":
        """The same for a file whose `content` has been read."""
        version = content.get("format", 1) if isinstance(content, dict) else 1
        known = {str(number): each for number, each in enumerate(keys, start=1)}
        if str(version).removesuffix(".0") not in known:
            raise InputError(
                f"{path}: this release reads format {' or '.join(known)} here, not {version}. "
                "Upgrade cobaya-deltamap, or correct `format`."
            )
        allowed = known[str(version).removesuffix(".0")]
        return cls(content, ("format", *allowed), str(path), path.parent)

    @property
    def format(self) -> int:
        return self.integer("format") if "format" in self else 1

    def __contains__(self, key: str) -> bool:
        return self._content.get(key) is not None

    def updated(self, **values: Any) -> "Section":
        """A copy with these keys as well."""
        content = self._content | values
        return Section(content, content, self.where, self.folder)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def raw(self, key: str) -> Any:
        """The value as it was read, or None."""
        return self._content.get(key)

    def text(self, key: str) -> str:
        if key not in self:
            raise self.error(f"the key `{key}` is required.")
        if isinstance(self._content[key], dict | list):
            raise self.error(f"{key} takes a single value.")
        return str(self._content[key]).strip()

    def number(self, key: str, default: float | None = None, *, minimum: float = 0.0) -> float:
        """A finite number of at least `minimum`. It is required unless there is a `default`."""
        if key not in self and default is not None:
            return default
        text = self.text(key)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and value >= minimum):
            bound = f" of at least {minimum:g}" if math.isfinite(minimum) else ""
            raise self.error(f"{key} must be a plain number{bound}, such as 2.5, not {text!r}.")
        return value

    def quantity(self, key: str, units: Mapping[str, float]) -> tuple[float, bool]:
        """A number times the one of `units` that follows it, if any, and whether one does."""
        text = self.text(key)
        for unit, factor in units.items():
            if text.lower().endswith(unit.lower()):
                return factor * self.updated(**{key: text[: -len(unit)] or text}).number(key), True
        return self.number(key), False

    def numbers(self, key: str, *, minimum: float = 0.0) -> list[float]:
        """A list of numbers, or a single one."""
        return [
            self.updated(**{key: each}).number(key, minimum=minimum) for each in self.texts(key)
        ]

    def integer(self, key: str) -> int:
        value = self.number(key)
        if not value.is_integer():
            raise self.error(f"{key} must be a whole number, not {value}.")
        return int(value)

    def choice(self, key: str, values: Collection[str], default: str) -> str:
        """One of the lower-case `values`, typed in any case."""
        if key not in self:
            return default
        return choose(f"value of {key}", self.text(key).lower(), values, self.where)

    def flag(self, key: str) -> bool:
        """True or false; false if the key is left out."""
        return FLAGS[self.choice(key, FLAGS, "false")]

    def file(self, key: str) -> Path:
        """An existing file."""
        return self._file(key, self.text(key))

    def files(self, key: str) -> list[Path]:
        """A list of existing files."""
        return [self._file(key, name) for name in self.texts(key)]

    def _file(self, key: str, name: str) -> Path:
        path = native_path(Path(name)).expanduser()
        return require_file(self.folder / path, f"{self.where}: {key}")

    def texts(self, key: str) -> tuple[str, ...]:
        """A list of values, or a single one."""
        items = self._content.get(key)
        if not isinstance(items, list):
            return (self.text(key),)
        if not items or any(item is None or isinstance(item, dict | list) for item in items):
            raise self.error(f"{key} takes a value or a list of values, as in [1, 2].")
        return tuple(str(item).strip() for item in items)

    def only_with(self, key: str, dependents: Iterable[str]) -> None:
        """Refuse keys that describe `key` if that is absent."""
        for dependent in dependents:
            if dependent in self and key not in self:
                raise self.error(f"{dependent} describes `{key}`, which is not given.")

    def at_most_one(self, *keys: str) -> str | None:
        """Which of these mutually exclusive keys is present."""
        present = [key for key in keys if key in self]
        if len(present) > 1:
            raise self.error(f"{' and '.join(present)} exclude each other. Keep one.")
        return present[0] if present else None

    def section(self, key: str, keys: Collection[str]) -> "Section":
        """The mapping under `key`."""
        return Section(self._content.get(key), keys, f"{self.where}: {key}", self.folder)

    def entries(self, key: str, keys: Sequence[str]) -> list["Section"]:
        """The mappings listed under `key`."""
        items = self._content.get(key)
        if not isinstance(items, list) or not items:
            raise self.error(f"`{key}` must be a list with one `- key: value` entry for each.")
        sections = []
        for number, item in enumerate(items, start=1):
            name = item.get("name") if isinstance(item, dict) else None
            where = f"{self.where}: {key[:-1]} {name or number}"
            sections.append(Section(item, keys, where, self.folder))
        return sections


def typed(value: Any) -> Any:
    """What YAML holds, with numbers and flags in place of their text."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    for kind in (int, float):
        try:
            return kind(value)
        except (TypeError, ValueError):
            continue
    return {"true": True, "false": False}.get(value, value)
