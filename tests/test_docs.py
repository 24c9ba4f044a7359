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
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*/*.md"))]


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
    """A guide's commands run too, in their order, and its code draws its picture."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("docs").symlink_to(ROOT / "docs")
    is_guide, names = page.parent.name == "guides", {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text_of(page), re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" and is_guide else ():
            run_command(line)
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
    text = text_of(ROOT / "docs/reference/options.md")
    assert [field.name for field in fields(Options) if f"`{field.name}`" not in text] == []
