"""Recipes: YAML files of settings, and overrides from the command line."""

import os
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchotfs._support.shipped import shipped
from torchotfs._support.text import suggest

FORMAT = 1
MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_VALUES = 10**5
"""Limits far above real recipes. Aliases count as what they expand to."""

ALWAYS_STORED = {"delay_bins", "channel", "max_delay", "delay_spread", "antennas", "horizon"}
"""Keys that tell a run's resolved recipe from one that a person wrote."""

TAG = "tag:yaml.org,2002:"
SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false|yes|no|on|off)",
    "int": r"[-+]?\d[\d_]*",
    "float": r"(?i:[-+]?((\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?|\.inf)|\.nan)",
    "merge": r"<<",
}
"""Numbers as in YAML 1.2. In PyYAML's 1.1, ``1e3`` is text, ``1:10`` is 70 and ``010`` is 8."""

RESOLVERS = {
    None: [(TAG + kind, re.compile(rf"({form})\Z", re.ASCII)) for kind, form in SCALARS.items()]
}


class _Dumper(yaml.SafeDumper):
    """Quotes the text that would otherwise read as one of ``SCALARS``."""

    yaml_implicit_resolvers = RESOLVERS


class _Loader(yaml.SafeLoader):
    """Reads ``SCALARS``, keeps keys as they are written, and refuses one that is given twice."""

    yaml_implicit_resolvers = RESOLVERS

    def scan_to_next_token(self) -> None:
        """Also skip tabs, which YAML allows between tokens and PyYAML does not."""
        super().scan_to_next_token()
        while self.peek() == "\t":
            mark, before = self.get_mark(), self.buffer[self.pointer - self.column : self.pointer]
            while self.peek() in " \t":
                self.forward()
            if not (self.flow_level or before.strip() or self.peek() in "#\r\n\0"):
                problem = "a tab indents this line; indent with spaces"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
            super().scan_to_next_token()

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != TAG + "merge":
                if key.value in seen:
                    problem = f"{key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
                key.tag = TAG + "str"
        return super().construct_mapping(node, deep)


def _number(loader: _Loader, node: yaml.ScalarNode) -> int | float:
    """``1e3`` can serve where an integer is needed. ``1.0`` stays a float, as Lightning needs."""
    value = loader.construct_yaml_float(node)
    whole = "e" in node.value.lower() and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


_Loader.add_constructor(TAG + "int", lambda _, node: int(node.value.replace("_", "")))
_Loader.add_constructor(TAG + "float", _number)


def shipped_recipes() -> list[str]:
    """Names such as ``paper/efficiency``."""
    folder = shipped("recipes")
    return sorted(p.relative_to(folder).with_suffix("").as_posix() for p in folder.rglob("*.yaml"))


def find_recipe(name: str) -> Path:
    """The file of a recipe, by path or shipped name."""
    if Path(name).is_file():
        return Path(name)
    if name.removesuffix(".yaml") not in shipped_recipes():
        raise ValueError(f"no recipe {name}; {suggest(name, shipped_recipes())}")
    return shipped("recipes") / f"{name.removesuffix('.yaml')}.yaml"


def load_recipe(name: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """A recipe by path or shipped name, with ``overrides`` whose keys may be dotted."""
    path = find_recipe(name)
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{name} is larger than a recipe's limit of {MAX_BYTES} bytes")
    recipe = parse_yaml(path.read_bytes(), name)
    if not isinstance(recipe, dict) or not recipe:
        raise ValueError(f"{name} must hold lines of `key: value`, got {recipe!r:.40}")
    version = recipe.pop("format", FORMAT)
    if str(version) != str(FORMAT):
        raise ValueError(f"{name} has format {version!r}; this release reads format {FORMAT}")
    overrides = overrides or {}
    if "max_doppler" in overrides or os.path.isfile(str(overrides.get("channel"))):  # noqa: PTH113
        recipe.pop("speed_kmh", None)  # Both bring their own Dopplers.
    recipe = overridden(upgraded(recipe), overrides)
    _warn_of_cases(recipe.get("cases"), overrides)
    return recipe


def is_stored(recipe: Mapping[str, Any]) -> bool:
    """Whether a run wrote it, with every key, and not a person."""
    return recipe.keys() >= ALWAYS_STORED


def upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's stored settings, with the keys that keep its channels what they were.

    A run stores every key. One without ``rays`` had a single ray in each tap of a TDL, took no
    offset out of a file, and stored a ``delay_spread`` of 100 ns where none was given. One
    without ``hold_out`` tuned and tested on all of a file. A ``past_snr_db`` of 18 stands for
    none given, since one that is given is stored in a list.
    """
    if isinstance(data := settings.get("data"), dict) and isinstance(data.get("scenario"), dict):
        return settings | {"data": data | {"scenario": upgraded(data["scenario"])}}
    if not is_stored(settings):
        return settings
    if settings.get("experiment") == "measured" and settings.get("past_snr_db") == 18:
        settings = settings | {"past_snr_db": None}
    if "hold_out" in settings:
        return settings
    cases = settings.get("cases")
    parts = [settings, *(cases.values() if isinstance(cases, dict) else ())]
    named = [part.get("channel", []) for part in parts if isinstance(part, dict)]
    names = {str(x) for entry in named for x in (entry if isinstance(entry, list) else [entry])}
    if not all(re.fullmatch(r"veh_a|epa|eva|etu|uma|awgn|rayleigh|[tc]dl_.", x) for x in names):
        settings = settings | {"hold_out": False}
    if "rays" in settings:
        return settings
    tdl = names & {f"tdl_{letter}" for letter in "abcde"}
    changes = {"rays": 1 if tdl else None, "synchronise": not names - tdl - {"veh_a", "etu"}}
    return settings | changes | ({"delay_spread": None} if settings["delay_spread"] == 1e-7 else {})


def overridden(recipe: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of ``recipe`` with ``overrides``, whose keys may be dotted."""
    for key, value in overrides.items():
        recipe = _with(recipe, key.split("."), value, key)
    return recipe


def _warn_of_cases(cases: Any, overrides: Mapping[str, Any]) -> None:
    """A case's name describes its keys, so they hold against the command line."""
    for key in overrides if isinstance(cases, dict) else ():
        top = key.partition(".")[0]
        if own := [name for name, keys in cases.items() if isinstance(keys, dict) and top in keys]:
            message = f"--{key} does not reach the cases that set {top}: {', '.join(own)}"
            warnings.warn(f"{message}; --cases null drops them", stacklevel=3)


def as_yaml(recipe: Mapping[str, Any]) -> str:
    """The text from which ``parse_yaml`` gives ``recipe`` again."""
    return yaml.dump(recipe, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)


def parse_yaml(text: str | bytes, source: str) -> Any:
    """Plain data from YAML, or a ``ValueError`` of one line that names ``source``."""
    try:
        _check_size(text, source)
        return _plain(yaml.load(text, _Loader))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{source}{line}: {error.problem}{_pasted(error)}") from None
    except yaml.YAMLError:
        raise ValueError(f"{source} is not YAML text in UTF-8 or UTF-16") from None


def _pasted(error: yaml.MarkedYAMLError) -> str:
    """The end of a message about text that was copied from a page."""
    text = getattr(error.problem_mark, "buffer", None) or ""
    if found := re.search("[\xa0\u2007\u202f]|^```", text, re.MULTILINE):
        what = "a Markdown fence" if found[0] == "```" else "a no-break space"
        return f"; line {len(text[: found.end()].splitlines())} has {what}, which is not YAML's"
    return ""


def _check_size(text: str | bytes, source: str) -> None:
    """Count the values on the event stream, before any is built."""
    sizes: dict[str | None, tuple[int, int]] = {}
    opened: list[list[Any]] = [[None, 0, 0]]  # Anchor, values before it, and depth below it.
    total = 0
    for event in yaml.parse(text, _Loader):
        size, depth = 1, 0
        if isinstance(event, yaml.AliasEvent):
            size, depth = sizes.get(event.anchor, (0, 0))
            if any(anchor == event.anchor for anchor, *_ in opened):
                raise ValueError(f"{source}: the alias {event.anchor} contains itself")
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append([event.anchor, total, 0])
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, below = opened.pop()
            size, depth = 0, below + 1
            sizes[anchor] = total - before, depth
        total, opened[-1][2] = total + size, max(opened[-1][2], depth)
        if total > MAX_VALUES or len(opened) + depth > MAX_DEPTH + 1:
            raise ValueError(
                f"{source} passes a recipe's limit of {MAX_VALUES} values or {MAX_DEPTH} levels"
            )


def _plain(value: Any) -> Any:
    """Unshare aliases, and turn whatever else YAML can build into text."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else str(value)


def _with(recipe: Any, keys: list[str], value: Any, name: str) -> Any:
    if not keys:
        return value
    if isinstance(recipe, str) and keys[0] == "init_args":
        recipe = {"class_path": recipe}
    if not isinstance(recipe, dict | None):
        raise ValueError(f"--{name}: {keys[0]} cannot be set inside {recipe!r:.40}")
    return {**(recipe or {}), keys[0]: _with((recipe or {}).get(keys[0]), keys[1:], value, name)}
