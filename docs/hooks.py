"""MkDocs hooks: take in the pages that lie outside docs/, and generate the references."""

import argparse
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

import afgraph_torch as af
from afgraph_torch.apps.cli import make_parser

ROOT = Path(__file__).parents[1]
MODULES = ("datasets", "graphs", "metrics", "transforms")

# Each file of the repository that the site shows too, and its place there.
OUTSIDE = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "benchmarks/README.md": "benchmarks.md",
    "CITATION.cff": "CITATION.cff",
    **{f"notebooks/{x.name}": f"notebooks/{x.name}" for x in ROOT.glob("notebooks/*.ipynb")},
}


def api_page(title, module, names):
    return f"# {title}\n\n" + "".join(f"::: {module}.{name}\n\n" for name in names)


def command_page():
    (commands,) = (x for x in make_parser()._actions if isinstance(x, argparse._SubParsersAction))
    parts = (f"## {x}\n\n```text\n{y.format_help()}```\n" for x, y in commands.choices.items())
    return "# Commands\n\n" + "\n".join(parts)


def on_files(files, config):
    names = [name for name in af.__all__ if name not in MODULES and not name.startswith("_")]
    pages = {
        "api/main.md": api_page("afgraph_torch", "afgraph_torch", names),
        "api/options.md": api_page("Options", "afgraph_torch.presets", ["Options"]),
        "api/commands.md": command_page(),
        **{
            f"api/{x}.md": api_page(x, f"afgraph_torch.{x}", getattr(af, x).__all__)
            for x in MODULES
        },
        **{place: (ROOT / source).read_bytes() for source, place in OUTSIDE.items()},
    }
    for place, content in pages.items():
        files.append(File.generated(config, place, content=content))


def on_page_markdown(markdown, page, **_):
    """Redirect the links that cross the edge of docs/, which are written for the repository."""
    place = page.file.src_uri
    source = next((x for x, y in OUTSIDE.items() if y == place), f"docs/{place}")

    def redirected(link):
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[1]))
        target = OUTSIDE.get(target, target.removeprefix("docs/"))
        return f"]({posixpath.relpath(target, posixpath.dirname(place) or '.')}"

    return re.sub(r"\]\((?!https?:)([\w./-]+\.\w+)(?=[#)])", redirected, markdown)
