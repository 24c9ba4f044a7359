"""After any history, each file agrees with its labels or is reported as out of date."""

import json
import random
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from afgraph_torch.runs import folder as run_folder

from .helpers import block, files_of, save, segment

pytestmark = pytest.mark.usefixtures("in_empty_folder")

FLAGS = {"table": True, "polygons": True, "coco": True, "rois": True, "overlay": "mean"}
FLAG_OF_FILE = {
    "regions.csv": "--table",
    "tracks.csv": "--table",
    "polygons": "--polygons",
    "coco.json": "--coco",
    "rois": "--rois",
    "mean": "--overlay",
    "labels": "--link",
}
FOREIGN = dict.fromkeys(("notes.txt", "polygons/mine.geojson", "classes/t0.png"), b"mine")


class Killed(BaseException):
    pass


def kill_at_rename(patch, number):
    """From then on nothing takes its name, and no temporary file is removed."""
    renames, replace = count(), run_folder.os.replace

    def dying(*paths):
        if next(renames) >= number:
            patch.setattr(Path, "unlink", lambda *_, **__: None)
            raise Killed
        replace(*paths)

    patch.setattr(run_folder.os, "replace", dying)


def contents(folder):
    """A polygon's further fields depend on whether `--table` was asked for too."""
    found = files_of(folder)
    for name in found.keys() - FOREIGN:
        if name.endswith(".geojson"):
            features = json.loads(found[name])["features"]
            found[name] = [(x["properties"]["label"], x["geometry"]) for x in features]
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_any_history(seed):
    chance, settings = random.Random(seed), {"link": seed % 2 == 1, "k": 2}
    paths = [Path(f"in/t{number}.png") for number in range(4)]

    def draw(path):
        save(path, block(chance.randrange(6, 12), chance.randrange(8, 20)))

    for path in paths[:3]:
        draw(path)
    for name, content in FOREIGN.items():
        Path("out", name).parent.mkdir(parents=True, exist_ok=True)
        Path("out", name).write_bytes(content)
    for _ in range(8):
        flags = {name: value for name, value in FLAGS.items() if chance.random() < 0.5}
        event = chance.choice(["change", "change", "hide", "kill", "kill", "delete", "overwrite"])
        if event in ("change", "kill"):
            draw(chance.choice(paths))
        if event == "kill":
            with pytest.MonkeyPatch.context() as patch, suppress(Killed):
                kill_at_rename(patch, chance.randrange(8))
                segment(**settings, **FLAGS)
        elif event == "delete" and (own := sorted(files_of("out").keys() - FOREIGN)):
            Path("out", chance.choice(own)).unlink()
        elif event == "overwrite":
            settings["k"], flags["overwrite"] = 5 - settings["k"], True
        elif event == "hide":
            segment(**settings)
            named, hidden = sorted(Path("in").iterdir()), paths[chance.randrange(3)]
            labels = files_of("out/labels")
            hidden.rename("hidden.png")
            assert segment(named, **settings, **flags).failures
            assert files_of("out/labels") == labels
            Path("hidden.png").rename(hidden)
        inputs, run = files_of("in"), segment(**settings, **flags)
        assert (run.failures, files_of("in")) == ([], inputs)

        shutil.rmtree("fresh", ignore_errors=True)
        segment(output="fresh", **settings, **FLAGS)
        found, right = contents("out"), contents("fresh") | FOREIGN
        assert found.items() >= FOREIGN.items()
        for name in found.keys() | right.keys():
            flag = FLAG_OF_FILE.get(name.partition("/")[0])
            is_asked = flag == "--link" or any(f"--{each}" == flag for each in flags)
            if is_asked or name in found:
                is_reported = not is_asked and any(flag in each for each in run.out_of_date if flag)
                assert found.get(name) == right.get(name) or is_reported, (event, name)
