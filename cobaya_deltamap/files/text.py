"""Text files as people save them: their encodings, their names, and YAML."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from cobaya_deltamap.base.errors import InputError

MAX_TEXT_BYTES = 20_000_000
_UNREADABLE = "\ufffd"
# Of the bytes that are not UTF-8, only a spreadsheet's signs for units and blanks mean anything.
_PLAIN = str.maketrans(
    dict.fromkeys(map(chr, range(0xDC80, 0xDD00)), _UNREADABLE)
    | dict(zip("\udcb5\udcb2\udcb7\udcb0\udc96\udca0\xa0\u2212", "µ²·°–  -", strict=True))
)
_DEEPEST, _MOST_VALUES = 30, 200_000  # of a YAML file, with its aliases written out


def native_path(path: Path) -> Path:
    """`path` with its name in UTF-8 if the locale's encoding cannot spell it."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return Path(os.fsdecode(str(path).encode("utf-8", "surrogateescape")))
    return path


def require_file(path: Path, where: str = "") -> Path:
    """Return `path` if it is a file."""
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        hint = " Paths are relative to the file that names them." if where else " Check the path."
        raise InputError(f"{where + ': ' if where else ''}{path} {problem}.{hint}")
    return path


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends, spaces and minuses."""
    if require_file(path).stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path}: a text file can be at most 20 MB. Is this the right file?")
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw), "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not plain text. Save it as UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text.translate(_PLAIN).lstrip("\ufeff").rstrip("\x1a"))


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, because YAML 1.1 reads 1e-3 as a string and 040 as 32."""

    yaml_implicit_resolvers = {
        first: [(tag, form) for tag, form in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
        if first  # a value that was left empty is not null, but a mistake
    }

    def construct_document(self, node: yaml.Node) -> Any:
        """Aliases share their nodes, so a few lines can stand for more than any memory holds."""
        pending, count = [(node, 0)], 0
        while pending:
            each, depth = pending.pop()
            if isinstance(each, yaml.CollectionNode):
                inner = [*chain(*each.value)] if isinstance(each, yaml.MappingNode) else each.value
                pending += [(item, depth + 1) for item in inner]
                count += len(inner)
            if depth > _DEEPEST or count > _MOST_VALUES:
                raise RecursionError
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    """The content of a YAML file, with every scalar as a string or None.

    The keys of its top level are put in lower case.
    """
    # A tab that is not indentation is plain white space, which PyYAML does not accept.
    text = re.sub(r"(?<=\S)[ \t]*\t[ \t]*|^[ \t]+$", " ", read_text(path), flags=re.MULTILINE)
    if doubt := re.search(rf"^[^#\n]*{_UNREADABLE}", text, re.MULTILINE):
        number = text.count("\n", 0, doubt.end()) + 1
        raise InputError(f"{path}, line {number}: this is not UTF-8. Save it as such.")
    try:
        content = yaml.load(text, _Loader)
    except RecursionError:
        raise InputError(
            f"{path}: it nests more than {_DEEPEST} levels or holds more than {_MOST_VALUES:,} "
            "values. Check for an alias (*name) that repeats other aliases, or refers to itself."
        ) from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:  # as from `!!int x`
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or error
        raise InputError(
            f"{path}{line}: not valid YAML: {problem}. Check the brackets, and indent with spaces."
        ) from error
    if not isinstance(content, dict):
        return content
    return respelled(content, [str(key).lower() for key in content], str(path))


def respelled(content: Mapping[Any, Any], keys: Iterable[str], where: str) -> dict[Any, Any]:
    """`content`, with these `keys` in place of those that differ from them only in case."""
    spellings, found = {str(key).lower(): key for key in keys}, {}
    for given, value in content.items():
        if (key := spellings.get(str(given).lower(), given)) in found:
            raise InputError(f"{where}: the key {key} is given twice. Keep one.")
        found[key] = value
    return found
