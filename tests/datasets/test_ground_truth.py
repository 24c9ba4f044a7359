"""Annotations as tools export them. The true map must score 1, and nothing is dropped silently."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageFilter
from pycocotools import mask as coco_masks

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.datasets.opening import open_dataset
from afgraph_torch.presets import Options
from afgraph_torch.training.examples import Examples

from ..samples import COLOURS, agreement
from .test_layouts import place, save

BOXES = (4, 6, 20, 26), (26, 4, 40, 20), (44, 24, 60, 44)  # left, top, right, bottom
TRUTH = np.zeros((48, 64), int)
for number, (left, top, right, bottom) in enumerate(BOXES, 1):
    TRUTH[top:bottom, left:right] = number
BAND = np.array(Image.fromarray(np.uint8(TRUTH)).filter(ImageFilter.MaxFilter(5))) > TRUTH


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(Path("images/a.png"), COLOURS[TRUTH])


@pytest.fixture
def evaluate(capsys):
    def run(words, labels=TRUTH):
        """The exit status, the lower of PRI and overlap, and all that was said."""
        np.save(place(Path("maps/a.npy")), labels)
        status = main(f"evaluate {words} --labels maps --json scores.json".split())
        scores = {"pri": 0} if status else json.loads(Path("scores.json").read_text())
        scores = scores if status else scores["overall"]["automatic"]
        return status, min(scores["pri"], scores.get("overlap", 1)), "".join(capsys.readouterr())

    return run


def polygon(left, top, right, bottom):
    return {"segmentation": [[left, top, right, top, right, bottom, left, bottom]]}


def brushed(mask):
    runs = coco_masks.encode(np.asfortranarray(mask))
    return {"iscrowd": 1, "segmentation": runs | {"counts": runs["counts"].decode()}}


def coco(annotations=None, **image):
    annotations = [polygon(*box) for box in BOXES] if annotations is None else annotations
    content = {
        "images": [{"id": 1, "file_name": "a.png", "height": 48, "width": 64} | image],
        "annotations": [{"image_id": 1} | each for each in annotations],
    }
    Path("a.json").write_text(json.dumps(content), "utf-8-sig")
    return "a.json"


def test_coco_numbers_as_text_and_floats(evaluate):
    text = [[str(x) for x in polygon(*BOXES[0])["segmentation"][0]]]
    runs = np.diff(np.flatnonzero(np.diff(TRUTH.ravel("F") == 3, prepend=2, append=2)))
    annotations = [
        {"image_id": "1", "iscrowd": "0", "segmentation": text},
        {
            "image_id": 1.0,
            "iscrowd": "false",
            "segmentation": polygon(*BOXES[1])["segmentation"][0],
        },
        {"segmentation": {"size": [48.0, "64"], "counts": runs.astype(float).tolist()}},
    ]
    for size in ({"height": "48", "width": 64.0}, {"height": None, "width": None}):
        status, score, said = evaluate(coco(annotations, **size))
        assert (status, score) == (0, 1)
        assert "3 objects read, 0 skipped" in said


def test_crowds(evaluate):
    masks = [brushed(n == TRUTH) for n in (1, 2, 3)]
    _, score, said = evaluate(coco(masks))
    assert (score, "--crowds void" in said) == (1, True)
    assert evaluate("a.json", 0 * TRUTH)[1] < 0.5
    status, _, said = evaluate("a.json --crowds void")
    assert (status, "3 skipped: marked as a crowd" in said) == (2, True)
    mixed = [polygon(*BOXES[0]), *masks[1:]]
    assert "1 object read, 2 skipped" in evaluate(coco(mixed))[2]
    assert "3 objects read" in evaluate("a.json --crowds objects")[2]
    from_cvat = [each | {"attributes": {"occluded": False}} for each in mixed]
    assert "3 objects read" in evaluate(coco(from_cvat))[2]


@pytest.mark.parametrize("nothing", [{}, {"segmentation": None}, {"segmentation": [[]]}])
def test_a_box_is_skipped_and_void(nothing, evaluate):
    box, orphan = nothing | {"bbox": [26, 4, 14, 16]}, polygon(*BOXES[0]) | {"image_id": 9}
    _, score, said = evaluate(coco([polygon(*BOXES[0]), box, polygon(*BOXES[2]), orphan]))
    assert score == 1
    assert "2 objects read, 2 skipped" in said
    assert "1 skipped: a box or points" in said
    assert "1 skipped: their image is not listed" in said
    for command in ("evaluate", "fit -o w.npz", "fit -o w.npz --preset objects --instances"):
        assert main([*command.split(), coco([box])]) == 2


def test_an_image_whose_annotations_are_all_skipped_is_not_scored(evaluate):
    content = json.loads(Path(coco()).read_bytes())
    save(Path("images/b.png"), TRUTH)
    content["images"].append(content["images"][0] | {"id": 2, "file_name": "b.png"})
    content["annotations"].append({"image_id": 2, "bbox": [1, 1, 9, 9]})
    Path("a.json").write_text(json.dumps(content))
    status, _, said = evaluate("a.json")
    assert (status, said[:8]) == (0, "1 images")
    assert "no object left: 1, such as b" in said


@pytest.mark.parametrize(
    "name",
    [
        "..\\..\\tool\\media\\upload\\4\\a.png",
        "C:\\data\\a.png",
        "/home/someone/images/a.png",
        "/data/upload/4/8f3a2b1c-a.png",
        "/data/local-files/?d=set%20one/%61.png",
        "https://example.org/bucket/a.png?signature=x/y",
    ],
)
@pytest.mark.parametrize("flag", ["", "--images images"])
def test_another_machines_paths(name, flag, evaluate):
    assert evaluate(f"{coco(file_name=name)} {flag}")[:2] == (0, 1)


def test_images_applies_to_every_way_of_naming_the_file(capsys):
    Path("images").rename(place(Path("elsewhere/deeper")))
    for naming in ("", "--instances", "--classes"):
        command = f"fit -o w.npz --preset objects {naming} {coco([])} --images elsewhere"
        assert main(command.split()) == 2
        assert "has no object to use" in capsys.readouterr().err
    save(Path("elsewhere/other/a.png"), TRUTH)
    assert main(["evaluate", coco(), "--images", "elsewhere"]) == 2
    assert "a.png may be" in capsys.readouterr().err


def test_sizes_from_before_exif_rotation(evaluate):
    (exif := Image.Exif())[274] = 6
    stored = np.rot90(TRUTH)
    Image.fromarray(np.uint8(COLOURS[stored])).save("images/a.png", exif=exif)
    size = {"height": 64, "width": 48}
    as_stored = [polygon(top, 64 - right, bottom, 64 - left) for left, top, right, bottom in BOXES]
    for annotations in (None, as_stored, [brushed(stored == n) for n in (1, 2, 3)]):
        assert evaluate(coco(annotations, **size))[:2] == (0, 1)
    status, _, said = evaluate(coco([polygon(*BOXES[0])], **size))  # which fits either way
    assert (status, "--coordinates upright or stored" in said) == (2, True)
    assert evaluate("a.json --coordinates upright", TRUTH == 1)[:2] == (0, 1)


@pytest.mark.parametrize("form", ["grey", "grey as RGB", "VOC's palette", "VOC's colours"])
def test_a_void_value(form, evaluate):
    mask = Image.fromarray(np.uint8(np.where(BAND, 255, TRUTH)))
    if "VOC" in form:
        mask.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0, 128, 128, 0, *[0] * 753, 224, 224, 192])
    mask = mask.convert("RGB") if form.endswith(("RGB", "colours")) else mask
    mask.save(place(Path("masks/a.png")))
    _, score, said = evaluate(". --objects background")
    assert (score == 1, "--void 255" in said) == ("VOC" in form, "VOC" not in form)
    for void in ["255", "224,224,192"][: 1 + (form == "VOC's colours")]:
        assert evaluate(f". --objects background --void {void}")[:2] == (0, 1)


@pytest.mark.parametrize("place_of", ["masks/a/{}.png", "a/masks/{}.png"])
def test_one_file_for_each_object(place_of, evaluate):
    for n in (1, 2, 3):
        save(Path(place_of.format(n)), 255 * (n == TRUTH))
    if place_of.startswith("a"):
        Path("images").rename("a/images")
    assert np.array_equal(af.datasets.LabelledFolder(".")[0][1], TRUTH[None])
    _, score, said = evaluate(". --objects background")
    assert (score, "3 objects read" in said) == (1, True)
    assert evaluate(". --mask-files annotators")[1] < 0.95


def test_annotators_binary_masks_stay_apart():
    save(Path("masks/a/1.png"), TRUTH > 0)
    save(Path("masks/a/2.png"), (TRUTH > 0) | BAND)
    assert len(open_dataset(Path()).ground_truths(0)) == 2


@pytest.mark.parametrize("form", ["1", "L", "RGB", "ones", "transparent", "smoothed"])
def test_a_binary_mask_of_many_objects(form, evaluate):
    mask = Image.fromarray(np.uint8((TRUTH > 0) * (1 if form == "ones" else 255)))
    if form == "transparent":
        mask = Image.merge("RGBA", [Image.new("L", mask.size)] * 3 + [mask])
    mask = mask.filter(ImageFilter.GaussianBlur(0.6)) if form == "smoothed" else mask
    mask.convert(form if form in Image.MODES else None).save(place(Path("masks/a.png")))
    _, score, said = evaluate(". --objects background")
    assert (score > 0.99, "3 objects read" in said) == (True, True)
    assert "1 object read" in evaluate(". --objects background --binary-masks whole")[2]
    assert evaluate(".", TRUTH > 0)[1] > 0.99


def test_one_object_in_pieces_stays_one_among_instance_masks(evaluate):
    save(Path("masks/a.png"), TRUTH > 0)
    save(Path("images/b.png"), TRUTH)
    save(Path("masks/b.png"), TRUTH)
    assert "4 objects read" in evaluate(". --objects background")[2]


def test_colour_masks_keep_every_colour(evaluate):
    save(Path("masks/a.png"), COLOURS[TRUTH])
    assert "4 objects read" in (said := evaluate(". --objects background")[2])
    assert "--background" in said
    assert "3 objects read" in evaluate(". --objects background --background 200,40,40")[2]
    (labels,) = Examples(open_dataset(Path()), Options())[0].truths
    assert (labels.min(), agreement(labels, TRUTH)) == (1, 1)


def test_blank_masks_and_misplaced_flags_stop_the_command(evaluate):
    save(Path("masks/a.png"), 0 * TRUTH)
    assert "has no object to use" in evaluate(".", 0 * TRUTH)[2]
    assert "--crowds goes with a COCO JSON file" in evaluate(". --crowds void")[2]
    save(Path("masks/a.png"), TRUTH)
    assert "3 skipped: under 900" in evaluate(". --objects void --least-area 900")[2]
