"""Checking and correcting a run, in Chromium."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.runs.exports.report import _FIGURES, _page

from ...runs.helpers import rows_of, save
from ...samples import finds_exactly, scattered
from .driving import Page, centres, viewer

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def exported(page):
    page.tab.click("#export")
    page.until("#exported", "Written to")


def test_run_open_the_worst_image_correct_it_export_and_refit(browser):
    save("examples/images/x.png", scattered(0)[0])
    save("examples/masks/x.png", scattered(0)[1].astype(np.uint8))
    for seed in (1, 2):
        save(f"in/{seed}.png", scattered(seed)[0])
    image, discs, _ = scattered(3)
    save("in/3.png", np.where(discs > 0, 75, image).astype(np.uint8))  # too dark to be found
    af.segment_files("in", "out", examples="examples", report=True, table=True, pixel_size="2um")
    report = Page(browser, Path("out/index.html").absolute().as_uri())
    assert report.tab.locator("main strong").all_inner_texts()[0] == "3"
    report.tab.click("main img")
    assert report.tab.evaluate("document.querySelector('dialog img').naturalWidth") == 128

    with viewer("out") as (address, _):
        page = Page(browser, address).ready()
        assert page.text("#images option:checked") == "1 of 3: 3"
        assert "doubt" in page.text("#status")
        for place in centres(discs):
            page.click(*place)
        page.until("#marked", "4 marked")
        page.tab.click("#next")
        page.ready()
        name = page.text("#images option:checked")[-1]
        one, other, third, _ = centres(scattered(int(name))[1])
        page.press("r")
        page.click(*third)
        page.press("g")
        page.click(*one)
        page.click(*other)
        page.until("#marked", "2 marked")
        page.tab.click("#revert")
        page.until("#marked", "4 marked")
        page.saved()
        assert not Path(f"out/corrections/masks/{name}.png").exists()
        page.press("z")
        exported(page)
        commands = [shlex.split(page.text(each))[1:] for each in ("#command", "#refit")]
        assert page.errors == report.errors == []

    for command in (None, *commands):
        assert command is None or main(command) == 0
        rows = rows_of("out/regions.csv")
        corrected = [row["image"] for row in rows if row["corrected"] == "True"]
        assert corrected == [f"{name}.png"] * 2 + ["3.png"] * 4
        assert float(rows[-1]["physical_area"]) == 4 * int(rows[-1]["area"])
        assert finds_exactly(af.read_labels("out/labels/3.png"), discs)
        assert Path("out/rois/3.zip").exists()


def test_masks_beside_their_images_are_corrected_in_a_copy(browser):
    image, discs, _ = scattered(0)
    save("cells/a.png", image)
    before = save("cells/a_masks.png", discs.astype(np.uint8)).read_bytes()
    with viewer("cells") as (address, _):
        page = Page(browser, address).ready()
        page.point(*centres(discs)[0])
        page.press("Delete")
        exported(page)
    assert len(rows_of("cells_corrected/regions.csv")) == 3
    assert Path("cells/a_masks.png").read_bytes() == before


def test_frames_channels_contrast_and_marks_on_a_later_frame(browser):
    frames = np.array([[scattered(seed)[0], 255 - scattered(seed)[0]] for seed in range(3)])
    tifffile.imwrite("lapse.tif", frames, imagej=True, metadata={"axes": "TCYX"})

    def brightness():
        page.ready().next_frame()
        page.tab.locator("#stage").screenshot(path="stage.png")
        return np.array(Image.open("stage.png").convert("L")).mean()

    with viewer("lapse.tif", "-o", "out", "--bands", "1") as (address, _):
        page = Page(browser, address).ready()
        usual = brightness()
        page.tab.fill("#white", "0.3")
        assert brightness() > usual + 20
        page.tab.fill("#white", "1")
        page.tab.fill("#opacity", "0")
        assert brightness() != usual
        page.tab.select_option("#channel", "2")
        assert abs(brightness() - usual) > 5
        page.tab.fill("#frame", "2")
        page.ready().until("#frame-name", "3 of 3")
        for place in centres(scattered(2)[1])[:3]:
            page.click(*place)
        page.tab.check("#complete")
        page.tab.click("#fit")
        exported(page)
        assert page.errors == []
    rows = rows_of("out/results/regions.csv")
    assert [row["frame"] for row in rows if row["corrected"] == "True"] == ["2"] * 3


def test_the_report_shows_one_page_of_100_000_images(browser):
    rows = [[f"<b>{n}</b>", "", n % 50, 100, 0.5, 1 - n / 1e5, "", False] for n in range(100_000)]
    columns = ["name", "thumbnail", *_FIGURES]
    data = {"columns": columns, "rows": rows, "noun": "objects", "sizes": [1], "binsAnOctave": 2}
    Path("index.html").write_text(_page(data | {"failures": ["</script><b>x"]}), "utf-8")
    page = Page(browser, Path("index.html").absolute().as_uri())
    page.tab.select_option("#order", "count")
    page.tab.click("#next")
    assert page.text("#page") == "page 2 of 1,667"
    assert page.tab.locator("main strong").first.inner_text() == "<b>3049</b>"
    assert (page.tab.locator("b").count(), page.text("#failures li")) == (0, "</script><b>x")
    assert page.errors == []
