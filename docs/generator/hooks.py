"""MkDocs hooks: they write the tutorials' pages and the reference, and typeset the formulas."""

import ast
import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from recipe_keys import recipe_keys

DOCS = Path(__file__).parents[1]

FOLDERS = {
    "waveform": "Waveform",
    "channel": "Channel",
    "coding": "Coding",
    "receiver": "Receiver",
    "predict": "Prediction",
    "link": "Links",
    "mac": "Decisions across frames",
    "files": "Files",
    "report": "Pictures",
    "harness": "Harness",
}
"""Those that hold public names, each with the title of its page."""


def public_names() -> dict[str, tuple[str, str]]:
    """The folder and the dotted path of each public name."""
    names = {}
    for package in ("torchotfs", "torchotfs.harness"):
        source = DOCS.parent.joinpath(*package.split("."), "__init__.py").read_bytes()
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and str(node.module).startswith("torchotfs."):
                folder = str(node.module).split(".")[1]
                names |= {x.name: (folder, f"{package}.{x.name}") for x in node.names}
    return {name: place for name, place in names.items() if place[0] != "_support"}


def tutorial(script: Path) -> str:
    """The docstring is the title and the question. The comment after each ``# %%`` is prose."""
    _, head, body = script.read_text(encoding="utf-8").split('"""', 2)
    parts = [f"# {head}"]
    for cell in body.split("# %%\n"):
        prose = re.match(r"(#.*\n)*", cell)[0]
        parts.append(re.sub(r"(?m)^# ?", "", prose))
        parts.append(f"```python\n{cell.removeprefix(prose).strip()}\n```")
    parts.append(f"![{head.splitlines()[0]}]({script.stem}.png)")
    return "\n\n".join([*parts, f"The whole script: [{script.name}]({script.name})\n"])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {f"tutorials/{x.stem}.md": tutorial(x) for x in DOCS.glob("tutorials/*.py")}
    pages |= {f"reference/{folder}.md": f"# {title}\n" for folder, title in FOLDERS.items()}
    for _, (folder, path) in sorted(public_names().items()):
        pages[f"reference/{folder}.md"] += f"\n::: {path}\n"
    pages["reference/recipe_keys.md"] = recipe_keys()
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The sources are written for a repository host. Here some of their links can do better."""
    if page.file.src_uri == "api.md":
        for name, (_folder, path) in public_names().items():
            markdown = re.sub(rf"(?<!\[)`{name}`", f"[`{name}`][{path}]", markdown)
    markdown = re.sub(r"\]\((tutorials/\w+)\.py\)", r"](\1.md)", markdown)
    return re.sub(r"```math\n(.*?)\n```", r"$$\n\1\n$$", markdown, flags=re.S)


def on_page_content(content: str, **_: object) -> str:
    """Browsers draw MathML themselves, so a formula needs no script and no font of ours."""

    def typeset(found: re.Match) -> str:
        display = "block" if found[2] == "[" else "inline"
        return found[1] + convert(html.unescape(found[3]), display=display)

    return re.sub(r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]]', typeset, content, flags=re.S)
