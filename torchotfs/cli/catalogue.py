"""What ``torchotfs recipes`` prints."""

import itertools
import re
import textwrap

from torchotfs._support.text import printable
from torchotfs.cli import keys
from torchotfs.cli.sources import constant
from torchotfs.files.recipes import as_yaml, find_recipe, load_recipe, shipped_recipes


def listing() -> str:
    """A line for each shipped recipe, with the first sentence of its opening comment."""
    names, lines = shipped_recipes(), []
    for name in names:
        text = find_recipe(name).read_text(encoding="utf-8").splitlines()
        comment = " ".join(x[1:].strip() for x in itertools.takewhile(lambda x: x[:1] == "#", text))
        sentence = re.split(r"(?<=\.) ", comment)[0]
        lines.append(f"{name:{max(map(len, names))}}  {sentence}")
    return "\n".join(lines)


def description(name: str) -> str:
    """A recipe that can be saved and edited, with the keys that it leaves out in a comment."""
    recipe, path = load_recipe(name), find_recipe(name)
    ours = name.removesuffix(".yaml") in shipped_recipes() and path.is_absolute()
    lines = (path.read_text(encoding="utf-8") if ours else as_yaml(recipe)).splitlines()
    for where, known in keys.sections(recipe):
        others = sorted(set(known) - keys.section(recipe, where).keys() - _idle(where, known))
        if others and where.partition(".")[0] in ("", "model", "data"):
            text = f"Other keys{where and ' of '}{where}: {', '.join(others)}"
            lines += ["", *(f"# {line}" for line in textwrap.wrap(text, 98))]
    return "\n".join(map(printable, lines))


def _idle(where: str, known: list[str]) -> set[str]:
    """The keys of a section that training refuses."""
    module = f"{keys.HARNESS}.training.recipe"
    if where == "data.scenario":
        return set(known) - set(constant(f"{module}.SCENARIO_KEYS"))
    return {*constant(f"{module}.TEST_KEYS").get(where, ()), *(["seed"] if where else [])}
