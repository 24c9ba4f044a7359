"""The viewer as a process of its own, and its page in a real browser. The benchmark uses it too."""

import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)

STATE = "const { state } = await import('./state.js');"


def centres(truth):
    """The x and y of each object in a label map."""
    places = (np.argwhere(truth == value).mean(0) for value in np.unique(truth)[1:])
    return [(int(x), int(y)) for y, x in places]


@contextmanager
def viewer(*arguments, **settings):
    """Yields its address and its process."""
    command = [
        sys.executable,
        "-m",
        "afgraph_torch",
        "view",
        *map(str, arguments),
        "--no-browser",
        "--port",
        "0",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **settings) as process:
        try:
            yield re.search(r"http\S+", process.stdout.readline())[0], process
        finally:
            process.kill()


@contextmanager
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


class Page:
    """Places are x and y on the image. `errors` collects what the browser complains of."""

    def __init__(self, browser, address, size=(1280, 800)):
        self.tab, self.errors = browser.new_page(viewport={"width": size[0], "height": size[1]}), []
        self.tab.set_default_timeout(120_000)  # the first solve may compile kernels
        self.tab.on("pageerror", lambda error: self.errors.append(str(error)))
        self.tab.goto(address)

    def ask(self, expression):
        return self.tab.evaluate(f"async () => {{ {STATE} return {expression}; }}")

    def until(self, selector, text):
        self.tab.locator(selector, has_text=text).wait_for()

    def ready(self):
        self.until("#status", "pixels")
        return self

    def saved(self):
        self.ask("state.annotation.settled()")

    def predicted(self):
        """Waits until the pixel classifier has learned from every stroke."""
        self.saved()
        self.tab.evaluate("""async () => {
            while (document.getElementById("learning").textContent)
                await new Promise((done) => setTimeout(done, 5));
        }""")

    def text(self, selector):
        return self.tab.inner_text(selector)

    def on_screen(self, x, y):
        left, top, *_ = self.ask(f"state.viewport.onStage([{x + 0.5}, {y + 0.5}, 0, 0])")
        stage = self.tab.locator("#stage").bounding_box()
        return stage["x"] + left, stage["y"] + top

    def point(self, x, y):
        self.tab.mouse.move(*self.on_screen(x, y))

    def wheel(self, steps):
        """Above 0, to larger regions."""
        for _ in range(abs(steps)):
            self.tab.mouse.wheel(0, -100 if steps > 0 else 100)
            self.next_frame()

    def next_frame(self):
        self.tab.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")

    def click(self, x, y, steps=0, holding=None):
        self.point(x, y)
        self.wheel(steps)
        with self._holding(holding):
            self.tab.mouse.down()
            self.tab.mouse.up()

    def drag(self, start, end, holding=None):
        self.point(*start)
        with self._holding(holding):
            self.tab.mouse.down()
            self.tab.mouse.move(*self.on_screen(*end), steps=4)
            self.tab.mouse.up()

    def press(self, key):
        self.tab.keyboard.press(key)

    @contextmanager
    def _holding(self, key):
        if key:
            self.tab.keyboard.down(key)
        yield
        if key:
            self.tab.keyboard.up(key)
