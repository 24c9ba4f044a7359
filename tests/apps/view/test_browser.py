"""The whole loop, in Chromium. The server is the installed package's."""

import csv
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from afgraph_torch.apps.cli import main
from afgraph_torch.io.annotation_files import read_annotation

from ...samples import finds_exactly, matched, scattered, terrain
from .driving import Page, centres, viewer

pytestmark = pytest.mark.slow

_, DISCS, SQUARES = scattered(0)


def stored(page, name="a"):
    page.saved()
    return read_annotation(Path(f"out/masks/{name}.png"))


def drawn(page, canvas):
    """How many of a canvas's pixels are not transparent."""
    page.next_frame()
    return page.tab.evaluate(
        """(id) => { const canvas = document.getElementById(id), { width, height } = canvas;
        const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
        return new Uint32Array(data.buffer).filter(Boolean).length; }""",
        canvas,
    )


def test_look_mark_find_and_apply(browser, inputs, capsys):
    with viewer(*inputs) as (address, _):
        page, requests = Page(browser, address).ready(), []
        page.tab.on("request", lambda request: requests.append(request.url))
        outlines = drawn(page, "labels")
        page.press("2")
        assert drawn(page, "labels") > 10 * outlines > 0
        page.press("3")
        assert drawn(page, "labels") == 0
        page.press("1")
        assert page.text("#segments") == "7 segments"
        page.tab.fill("#level", "0")
        assert (page.text("#segments"), drawn(page, "labels"), requests) == ("1 segment", 0, [])
        page.point(*centres(DISCS)[0])
        whole = drawn(page, "pointer")
        page.wheel(-1)
        assert 0 < drawn(page, "pointer") < whole
        page.tab.select_option("#working", "15625")
        page.until("#segments", "7 segments")
        page.tab.select_option("#working", "")
        page.ready().tab.click("#fit")
        page.until("#problem", "nothing is marked")

        page.tab.fill("#new-class", "<b>disc</b>")
        page.press("Enter")
        page.point(5, 90)
        page.tab.evaluate("document.activeElement.blur()")
        page.press("+")
        page.drag((60, 50), (62, 48))  # which pans, and marks nothing
        page.press("0")
        for place in centres(DISCS):
            page.click(*place)
        page.tab.click("#fit")
        page.until("#problem", "no background")
        page.tab.check("#complete")
        assert finds_exactly(stored(page).objects, DISCS)
        page.tab.click("#fit")
        page.until("#found", "4 objects")
        assert "F1 1.00" in page.text("#report")

        page.tab.click("#next")
        page.until("#problem", "b.png")
        page.tab.click("#next")
        page.ready().until("#found", "4 objects")
        assert drawn(page, "histogram") > 1000
        discs, name = scattered(1)[1], "c<img src=x onerror=alert(1)>"
        page.click(*centres(discs)[0])
        assert stored(page, name).classes == {1: "<b>disc</b>"}
        page.point(*centres(discs)[1])
        page.press("Delete")  # over a find, which is no example
        assert stored(page, name).classes == {1: "<b>disc</b>"}
        page.press("Enter")
        assert finds_exactly(stored(page, name).objects, discs)
        assert page.tab.locator("img, b").count() == 0
        page.tab.fill("#threshold", "0.5")
        command = page.text("#command")
        assert page.errors == []

    assert main(shlex.split(command)[1:]) == 1  # for the file that cannot be read
    rows = csv.DictReader(Path("out/results/regions.csv").read_text().splitlines())
    assert [row["class"] for row in rows] == ["<b>disc</b>"] * 8
    assert "--threshold 0.5" in command


def test_corrections_undo_reload_kill_and_a_second_tab(browser, inputs):
    one, other, third, _ = centres(DISCS)
    with viewer(*inputs) as (address, process):
        page = Page(browser, address).ready()
        page.click(*one)
        page.click(*other, holding="Shift")
        history = [stored(page).objects]
        assert history[0][one[::-1]] == history[0][other[::-1]] == 1
        page.click(*other, holding="Alt")
        history.append(stored(page).objects)
        assert matched(history[-1], DISCS) == [1, 0, 0, 0]
        page.press("Escape")
        page.press("b")
        page.drag((4, 2), (40, 2))
        history.append(stored(page).objects)
        assert (history[-1][2, 4:41] == 2).all()
        page.press("s")
        page.click(6, 2)
        page.click(38, 2)
        page.until("#marked", "3 marked")
        history.append(stored(page).objects)
        assert history[-1][2, [6, 38]].tolist() == [2, 3]
        assert ((history[-1] > 0) == (history[-2] > 0)).all()
        page.point(*one)
        page.press("Delete")
        assert not stored(page).objects[one[::-1]]
        page.press("d")
        page.drag((10, 20), (59, 49))
        assert (stored(page).labels()[20:50, 10:60] == 0).all()
        assert stored(page).complete == [[10, 20, 50, 30]]
        page.press("z")
        for earlier in reversed(history):
            page.press("Control+z")
            assert np.array_equal(stored(page).objects, earlier)
        page.press("y")
        assert np.array_equal(stored(page).objects, history[1])

        second = Page(browser, address).ready()
        second.click(*third)
        both = stored(second).objects
        page.press("m")
        page.click(*centres(SQUARES)[0])
        page.until("#problem", "another tab")
        assert np.array_equal(stored(page).objects, both)
        page.tab.reload()
        page.until("#marked", "2 marked")
        process.kill()
        process.wait()
        page.click(*other)
        page.until("#problem", "not saved")
        assert page.errors == second.errors == []
    with viewer(*inputs) as (address, _):
        Page(browser, address).until("#marked", "2 marked")


def test_strokes_give_a_prediction_that_the_shown_command_repeats(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    (image, truth), (other, expected) = terrain(0), terrain(1)
    Image.fromarray(image).save("in/a.png")
    Image.fromarray(other).save("in/b.png")

    def predicted():
        page.predicted()
        return np.reshape(page.ask("[...state.prediction.map]"), truth.shape)

    with viewer("in", "-o", "out") as (address, _):
        page = Page(browser, address).ready()
        page.tab.click("text=Pixel classes")
        page.until("#class-report", "two or more classes")
        for x in (22, 67, 112):
            page.tab.fill("#new-class", f"kind {truth[40, x]}")
            page.press("Enter")
            page.tab.evaluate("document.activeElement.blur()")
            page.drag((x, 10), (x, 80))
        assert (np.array([0, 1, 2, 5])[predicted() // 2] == truth).mean() > 0.97
        assert page.tab.locator("#shares li").count() == 3
        whole = drawn(page, "labels")
        page.press("f")
        assert 0 < drawn(page, "labels") < whole / 2
        unsure = (predicted() % 2).sum()
        page.drag((22, 45), (22, 80))  # which contradicts the first stroke
        assert (predicted() % 2).sum() > unsure + 500
        page.press("z")
        assert (predicted() % 2).sum() == unsure
        page.tab.click("#next")
        page.tab.reload()
        page.until("#shares", "kind 5")
        shown, command = predicted() // 2, page.text("#command")
        page.tab.click("text=Objects")
        page.until("#marked", "0 marked")
        assert page.errors == []
    assert (np.array([0, 1, 2, 5])[shown] == expected).mean() > 0.97
    assert main(shlex.split(command)[1:]) == 0
    assert main(["segment", "in", "-o", "again", "--scribbles", "out"]) == 0
    for folder in ("out/class-maps", "again"):
        assert (np.array(Image.open(f"{folder}/labels/b.png")) == shown).mean() > 0.995


def test_a_window_of_a_large_image(browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, discs, _ = scattered(0)
    pixels = np.full((4000, 4200), 120, np.uint8)
    pixels[3000:3096, 3500:3628] = image
    tifffile.imwrite("large.tif", pixels, tile=(512, 512), compression="zlib")
    with viewer("large.tif", "-o", "out", "--set", "working_pixels=600000") as (address, _):
        page = Page(browser, address)
        page.until("#status", "large")
        page.click(4100, 3900)
        x, y = centres(discs)[0]
        page.ready().click(3500 + x - 2664, 3000 + y - 2464)
        objects = stored(page, "large_x2664_y2464").objects
        assert matched(objects[536:632, 836:964], discs)[0] == 1
        assert Image.open("out/images/large_x2664_y2464.png").size == (1536, 1536)
        page.tab.click("#overview")
        page.until("#status", "large")
        page.click(2700, 2500)
        page.until("#marked", "1 marked")
        assert page.errors == []
