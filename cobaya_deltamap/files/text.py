"""Text files as people save them: their encodings, their names, and YAML."""

import codecs
import os
import re
from pathlib import Path
from typing import Any

import yaml

from cobaya_deltamap.base.errors import InputError

MAX_TEXT_BYTES = 20_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def read_text(path: Path, *, has_names: bool = False) -> str:
    """The text of a file in UTF-8, in a marked UTF-16 or UTF-32, or in a code page.

    A code page cannot be identified, so with `has_names` only comments may depend on it.
    """
    if require_file(path).stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path}: a text file can be at most 20 MB. Is this the right file?")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, and µ is the same in all. Latin-1 gives control characters.
        text = raw.decode("cp1252", "replace")
        if has_names and (doubt := re.search(r"^[^#\n]*[^\0-\x7fµ\xa0]", text, re.MULTILINE)):
            line = text.count("\n", 0, doubt.end()) + 1
            raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as such.") from None
    if "\0" in text:
        raise InputError(f"{path}: this is not plain text. Save it as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ").replace("\u2212", "-")
    return re.sub(r"\r+\n|\r", "\n", text)


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, because YAML 1.1 reads 1e-3 as a string and 040 as 32."""

    yaml_implicit_resolvers = {
        first: [(tag, form) for tag, form in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
        if first  # a value that was left empty is not null, but a mistake
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} is given twice", problem_mark=key.start_mark
                )
            seen.append(key.value)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    """The content of a YAML file, with every scalar as a string or None."""
    # A tab that is not indentation is plain white space, which PyYAML does not accept.
    text = re.sub(
        r"(?<=\S)[ \t]*\t[ \t]*|^[ \t]+$", " ", read_text(path, has_names=True), flags=re.MULTILINE
    )
    try:
        return yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or error
        raise InputError(
            f"{path}{line}: not valid YAML: {problem}. Check the brackets, and indent with spaces."
        ) from error
