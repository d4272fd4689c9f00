"""YAML as people save it: any common encoding, decimal numbers only, and no duplicate keys."""

import codecs
import functools
import logging
import re
from pathlib import Path
from typing import Any

import yaml

from snfrun.base.errors import InputError

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page is a guess. Keys and numbers are ASCII in any."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = data.decode("cp1252", errors="replace"), True
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    return text.replace("\xa0", " "), guessed


@functools.cache  # once, however often the file is read
def _doubt_note(path: Path, note: str) -> None:
    log.warning("%s is not UTF-8, so its note is read as Windows-1252: %r.", path, note)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen: dict[str, int] = {}
        for key, value in node.value:
            if key.value == "note" and isinstance(value, yaml.ScalarNode):
                value.tag = "tag:yaml.org,2002:str"  # as typed, even if it is 1.10 or yes
            if str(key.value) in seen:
                problem = f"duplicate key {key.value!r}, first given on line {seen[key.value]}"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen[str(key.value)] = key.start_mark.line + 1
        return super().construct_mapping(node, deep)


def _number(loader: _Loader, node: Any) -> Any:
    """YAML 1.1 reads 016 as octal and 1:30 as 90. What is not decimal stays text, to be refused."""
    text = node.value.replace("_", "").lower().replace(".inf", "inf").replace(".nan", "nan")
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _number)
_Loader.add_constructor("tag:yaml.org,2002:float", _number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def read(path: Path) -> tuple[dict[Any, Any], str | None]:
    """The content, and the package that a `# @package` line names."""
    try:
        text, guessed = decode(path.read_bytes())
        content = yaml.load(text, _Loader)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = str(error.problem)
        if "'\\t'" in cause:
            cause = "a tab, where YAML allows only spaces"
        elif error.context and error.context_mark:
            cause += f" ({error.context} from line {error.context_mark.line + 1})"
        raise InputError(f"{path}, line {line}: {cause}.") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{path}, line {line}: a control character; is it a text file?") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}, line 1: expected lines of the form 'key: value'.")
    if guessed and not (note := str(content.get("note"))).isascii():
        _doubt_note(path, note)
    package = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    return content, package[1] if package else None
