import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from afgraph_torch.apps.cli import main
from afgraph_torch.presets import Options

ROOT = Path(__file__).parents[1]
PAGES = sorted(x for own in ("*.md", "docs/**/*.md", "benchmarks/*.md") for x in ROOT.glob(own))


def text_of(page):
    return page.read_text(encoding="utf-8")


def run_command(line):
    if line.startswith("afgraph "):
        assert main(line.split()[1:]) == 0
    else:
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": path})


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """A guide's commands run too, in their order, and then the script that draws its picture."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("docs").symlink_to(ROOT / "docs")
    is_guide, names = page.parent.name == "guides" and page.stem != "index", {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text_of(page), re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" and is_guide else ():
            run_command(line)
    if is_guide:
        exec(text_of(ROOT / f"docs/pictures/{page.stem}.py"), names)
    assert Path(f"{page.stem}.jpg").exists() == is_guide


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / name if name else page
        titles = (
            re.findall(r"^#+ (.*)", text_of(target), re.M) if anchor and target.exists() else []
        )
        anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles]
        if not target.exists() or (anchor and anchor not in anchors):
            broken.append(f"{name}#{anchor}")
    assert broken == []


def test_every_option_is_documented():
    assert [x.name for x in fields(Options) if f" {x.name}: " not in Options.__doc__] == []


def test_help_names_no_file_that_the_wheel_lacks():
    sources = ROOT.glob("afgraph_torch/**/*.py")
    assert [x.name for x in sources if re.search(r"\b(docs|notebooks)/", text_of(x))] == []
