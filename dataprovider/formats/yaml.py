"""Parses YAML into plain values, and remembers the line that each value came from."""

import math
import re
import warnings
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.error import MarkedYAMLError, YAMLError, YAMLWarning
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from dataprovider.errors import BadInput
from dataprovider.formats.text import DEEPEST, MIB, too_deep

LARGEST = 4 * MIB

KeyPath = tuple[str | int, ...]

_TYPED = tuple(f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "null"))
_MERGE = "tag:yaml.org,2002:merge"
# Every value counts as at least this many bytes, so that aliases of empty values add up too.
_COST_OF_A_VALUE = 16

warnings.filterwarnings("ignore", category=YAMLWarning)


class WrittenFloat(float):
    """A float that prints differently from how it was written, such as 1.10.

    The author may have meant it as text, so `written` keeps the original spelling.
    """

    written: str


class WrittenInt(int):
    """The same as `WrittenFloat`, for an integer such as 0x1F."""

    written: str


class YamlDocument:
    """A parsed YAML document, whose content is in `value`. The constructor raises BadInput.

    Keys and dates stay text, as does a number with leading zeros. With `keeps_spellings`, a number
    that would print differently becomes a `WrittenInt` or a `WrittenFloat`.
    """

    def __init__(self, text: str, name: str, keeps_spellings: bool = False) -> None:
        self.name, self._keeps_spellings = name, keeps_spellings
        self._lines: dict[KeyPath, int] = {}
        self._sizes: dict[int, int] = {}
        self._yaml = YAML(typ="safe", pure=True)
        self._yaml.max_depth = DEEPEST + 1
        try:
            root = self._yaml.compose(text)
            if root is not None and self._expanded_size(root, 1) > LARGEST:
                raise BadInput(f"{name}: larger than the limit of 4 MiB, with aliases expanded.")
            self.value = None if root is None else self._plain(root, ())
        except MaxDepthExceededError:
            raise too_deep(name) from None
        except MarkedYAMLError as error:
            raise self._syntax_error(error, text.splitlines()) from None
        except (YAMLError, ValueError, KeyError, AssertionError) as error:
            raise BadInput(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from None

    def line_of(self, path: KeyPath) -> int:
        """Returns the line of a key. For a key that is absent, it is that of its nearest parent."""
        while path and path not in self._lines:
            path = path[:-1]
        return self._lines.get(path, 1)

    def _expanded_size(self, node: Node, depth: int) -> int:
        """Returns about how many bytes a node takes with its aliases expanded.

        Each node's size is cached, so that a small file of nested aliases is quick to measure.
        """
        if isinstance(node, ScalarNode):
            return max(len(node.value), _COST_OF_A_VALUE)
        if depth > DEEPEST:
            raise too_deep(self._place(node))
        if id(node) not in self._sizes:
            is_mapping = isinstance(node, MappingNode)
            inner = [part for pair in node.value for part in pair] if is_mapping else node.value
            sizes = (self._expanded_size(part, depth + 1) for part in inner)
            self._sizes[id(node)] = _COST_OF_A_VALUE + sum(sizes)
        return self._sizes[id(node)]

    def _plain(self, node: Node, path: KeyPath) -> Any:
        self._lines.setdefault(path, node.start_mark.line + 1)
        if len(path) > DEEPEST:
            raise too_deep(self._place(node))
        if isinstance(node, MappingNode):
            return self._mapping(node, path)
        if not isinstance(node, ScalarNode):
            return [self._plain(item, (*path, index)) for index, item in enumerate(node.value)]
        if node.tag not in _TYPED or re.fullmatch(r"0\d+", node.value):
            return node.value
        value = self._yaml.constructor.construct_object(node)
        if isinstance(value, float) and not math.isfinite(value):
            return node.value
        if self._keeps_spellings and type(value) in (int, float) and str(value) != node.value:
            value = WrittenInt(value) if isinstance(value, int) else WrittenFloat(value)
            value.written = node.value
        return value

    def _mapping(self, node: MappingNode, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, ScalarNode):
                raise BadInput(f"{self._place(key)}: a key must be text. Put it in quotes.")
            if key.tag == _MERGE:
                for source in [value] if isinstance(value, MappingNode) else value.value:
                    if not isinstance(source, MappingNode):
                        raise BadInput(f"{self._place(key)}: << takes a mapping.")
                    merged = self._mapping(source, path) | merged
            elif key.value in own:
                raise BadInput(f'{self._place(key)}: the key "{key.value}" is there twice.')
            else:
                self._lines[*path, key.value] = key.start_mark.line + 1
                own[key.value] = self._plain(value, (*path, key.value))
        return merged | own

    def _place(self, node: Node) -> str:
        return f"{self.name}:{node.start_mark.line + 1}"

    def _syntax_error(self, error: MarkedYAMLError, lines: list[str]) -> BadInput:
        mark = error.problem_mark or error.context_mark
        line = lines[mark.line] if mark.line < len(lines) else ""
        advice = ""
        if re.search(r"(?:[:,\[-]\s*)\*", line) or "alias" in f"{error.context} {error.problem}":
            advice = ' If a value starts with *, put it in quotes: "*.tif".'
        elif "\xa0" in "".join(lines[max(mark.line - 1, 0) : mark.line + 1]):
            advice = " There is a no-break space here: type a plain one."
        elif "\t" in line:
            advice = " Indent with spaces, not tabs."
        elif "escape" in str(error.problem):
            advice = " Put a value that holds \\ in single quotes."
        elif "{" in line.partition(":")[2]:
            advice = " If a value holds { or }, put it in quotes."
        return BadInput(
            f"{self.name}:{mark.line + 1}:{mark.column + 1}: not valid YAML: "
            f"{error.problem or error.context}.{advice}"
        )
