import io
import json
import struct
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from afgraph_torch.apps.cli import main
from afgraph_torch.io import archives
from afgraph_torch.io.parquet import Parquet
from afgraph_torch.runs import label_files

from ..api.test_streams import png
from ..samples import agreement, shapes
from .helpers import records_of
from .ranks import on_two_ranks

SIZES = [(48, 64), (40, 50), (30, 60), (36, 36)]
FILES = {f"sub/{n}.png": png(shapes(*size)[0]) for n, size in enumerate(SIZES)}
FLAGS = "-k 4 --preset parallel --device cpu --batch-size 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pack(path, files=FILES):
    if path.endswith("zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return
    with tarfile.open(path, "w:" + path.partition(".tar")[2].lstrip(".")) as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data or b"")
            if data is None:
                entry.type, entry.linkname = tarfile.SYMTYPE, "/etc/passwd"
            archive.addfile(entry, io.BytesIO(data or b""))


def segment(words):
    return main(f"segment {FLAGS} -o out {words}".split())


def tree(folder):
    paths = (x for x in Path(folder).rglob("*") if x.is_file() and "journal" not in x.parts)
    return {x.relative_to(folder).as_posix(): x for x in paths}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz", "a.tar.bz2", "a.tar.xz"])
def test_members_are_segmented_once(name, capsys):
    pack(name, FILES | {"__MACOSX/sub/._0.png": b"x", "sub/0.cls": b"3"})
    assert segment(name) == segment(name) == 0
    assert "0 segmented, 4 already done" in capsys.readouterr().out
    assert sorted(tree("out/labels")) == [f"a/{each}" for each in FILES]
    for member, size in zip(FILES, SIZES, strict=True):
        assert agreement(np.array(Image.open(f"out/labels/a/{member}")), shapes(*size)[1]) > 0.9


def test_a_compressed_tar_is_read_a_little_out_of_order_without_going_back(monkeypatch):
    pack("a.tar.gz")
    members = list(archives.list_members("a.tar.gz"))
    monkeypatch.setattr("gzip._GzipReader._rewind", None)
    assert {members[n].name: archives.read_member(members[n]) for n in (2, 0, 3, 1)} == FILES


@pytest.mark.slow
def test_parquet_by_datasets_and_packs_by_webdataset():
    datasets, webdataset = pytest.importorskip("datasets"), pytest.importorskip("webdataset")
    rows = [{"bytes": each, "path": None} for each in FILES.values()] + [
        {"bytes": None, "path": "x"}
    ]
    features = datasets.Features({"id": datasets.Value("string"), "photo": datasets.Image()})
    datasets.Dataset.from_dict({"id": list("abcde"), "photo": rows}, features).to_parquet(
        "t.parquet", batch_size=3
    )
    with webdataset.TarWriter("w.tar") as writer:
        for name, data in FILES.items():
            writer.write({"__key__": name[:-4], "input.png": data, "cls": 1})
    assert segment("t.parquet w.tar --pack --classes 4 --coco --polygons") == 1
    assert sorted(tree("out/labels")) == ["t.tar", "w.tar"]
    assert "a path in it is not followed" in records_of("out")["t/4"].error
    assert len(json.loads(Path("out/coco.json").read_text())["annotations"]) == 32
    for shard, keys in (("t", list("0123")), ("w", [name[:-4] for name in FILES])):
        samples = list(webdataset.WebDataset(f"out/labels/{shard}.tar", shardshuffle=False))
        assert [each["__key__"] for each in samples] == keys
        assert [Image.open(io.BytesIO(x["labels.png"])).size[::-1] for x in samples] == SIZES


def test_parquet_rows_are_read_in_any_order():
    parquet = pytest.importorskip("pyarrow.parquet")
    table = pytest.importorskip("pyarrow").table({"image": [b"%d" % row for row in range(300)]})
    parquet.write_table(table, "t.parquet", row_group_size=90)
    file = Parquet("t.parquet")
    members = list(file.members())
    for row in (*range(100), 85, 20, 95, 299, 89, 90, *np.random.default_rng(0).permutation(300)):
        assert file.read(members[row]) == b"%d" % row


def test_names_are_only_text(tmp_path):
    image = FILES["sub/0.png"]
    names = ["../../up.png", f"{tmp_path}/absolute.png", "C:\\x\\..\\y.png", "./a.png", "a.png"]
    pack("a.tar", dict.fromkeys(names, image) | {"link.png": None})
    assert segment("a.tar --overlay mean") == 0
    assert len(tree("out/labels/a")) == 5
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.tar", "out"]


def test_a_bomb_and_a_truncated_archive_stop_no_other(monkeypatch, capsys):
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 100_000)
    pack("bomb.zip", {"a.png": bytes(200_000), "b.png": FILES["sub/0.png"]})
    for name in ("cut.tar", "cut2.tar.gz", "cut3.zip"):
        pack(name)
        Path(name).write_bytes(Path(name).read_bytes()[:14_000])
    assert segment("cut.tar cut2.tar.gz cut3.zip bomb.zip") == 1
    said = capsys.readouterr().err
    assert "unpacks to 200,000 bytes, over the limit" in said
    assert all(
        f"{x}: the archive is truncated" in said for x in ("cut.tar", "cut2.tar.gz", "cut3.zip")
    )
    assert {"cut/sub/0.png", "cut2/sub/0.png", "bomb/b.png"} <= tree("out/labels").keys()


def test_a_folder_of_archives_says_how_to_name_them(capsys):
    Path("shards").mkdir()
    pack("shards/a.tar")
    assert segment("shards") == 2
    assert "*.tar" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_run_ends_on_two_ranks_as_an_unbroken_one(monkeypatch):
    for name in "abc":
        pack(f"{name}.tar")
    inputs, real, calls = "a.tar b.tar c.tar --pack --coco", label_files.write_packs, []

    def killed_at_the_second(*arguments):
        if calls:
            raise KeyboardInterrupt
        calls.append(real(*arguments))

    assert segment(f"{inputs} -o unbroken") == 0
    with monkeypatch.context() as patch:
        patch.setattr(label_files, "write_packs", killed_at_the_second)
        assert segment(inputs) == 130
    Path("out/labels/a.tar").write_bytes(Path("out/labels/a.tar").read_bytes()[:2700])
    assert on_two_ranks(*f"segment {FLAGS} -o out {inputs}".split()).returncode == 0
    ours, theirs = tree("out"), tree("unbroken")
    assert ours.keys() == theirs.keys()
    assert all(ours[x].read_bytes() == theirs[x].read_bytes() for x in ours if x != "records.csv")
    assert segment("b.tar --overwrite") == 0
    assert sorted(tree("out/labels")) == [f"b/{each}" for each in FILES]


def keys_of(path):
    with tarfile.open(path) as tar:
        return tar.getnames()


def contents(folder):
    """Of every result, and the names of the empty folders."""
    files = {name: x.read_bytes() for name, x in tree(folder).items() if name != "records.csv"}
    folders = (x for x in Path(folder).rglob("*") if x.is_dir())
    return files, [x.name for x in folders if not any(x.iterdir()) and "journal" not in x.parts]


@pytest.mark.parametrize("deleted", [False, True])
@pytest.mark.parametrize("flags", ["", "--pack"])
def test_a_later_archive_of_the_same_name_gets_another(flags, deleted, capsys):
    for split, member in (("train", "sub/0.png"), ("val", "sub/1.png")):
        Path(split).mkdir()
        pack(f"{split}/000.tar", {"a.png": FILES[member].ljust(10_000)})
        assert segment(f"{split}/000.tar {flags}") == 0
        if deleted:
            Path(f"{split}/000.tar").unlink()
    found = tree("out/labels")
    assert sorted(found) == [name + (".tar" if flags else "/a.png") for name in ("000", "val/000")]
    assert len({path.read_bytes() for path in found.values()}) == 2
    if not deleted:
        assert segment(f"val/000.tar train/000.tar {flags}") == 0
        assert "0 segmented, 2 already done" in capsys.readouterr().out


def test_a_moved_input_replaces_its_own_results_and_no_other_does():
    Path("a").mkdir()
    pack("a/s.tar")
    Image.fromarray(shapes()[0]).save("a/x.bmp")
    assert segment("a a/s.tar --pack") == 0
    Path("a").rename("b")
    assert segment("b b/s.tar --pack") == 0
    assert sorted(tree("out/labels")) == ["s.tar", "x.png"]
    Path("b").rename("c")
    Image.fromarray(shapes()[0][::-1]).save("c/x.bmp")
    assert segment("c c/s.tar --pack") == 0
    assert sorted(tree("out/labels")) == ["s.tar", "x.bmp.png", "x.png"]


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--pack -k 3", "--overlay mean"])
@pytest.mark.parametrize(
    "changed",
    [
        {name: FILES[name] for name in ("sub/0.png", "sub/3.png")},
        FILES | {"sub/1.png": FILES["sub/2.png"], "sub/0.jpg": FILES["sub/3.png"]},
        dict.fromkeys(FILES, b"no image"),
        {},
        None,
    ],
    ids=["loses members", "changes and gains", "all fail", "emptied", "damaged"],
)
def test_a_changed_archive_leaves_what_a_fresh_run_would(changed, flags):
    command = f"a.tar b.tar --polygons --coco {flags}"
    pack("a.tar")
    pack("b.tar", {"0.png": FILES["sub/0.png"]})
    assert segment(command) == 0
    Path("a.tar").write_bytes(b"damaged") if changed is None else pack("a.tar", changed)
    assert segment(command) == segment(f"{command} -o fresh")
    (ours, our_folders), (theirs, their_folders) = contents("out"), contents("fresh")
    assert (ours.keys(), our_folders) == (theirs.keys(), their_folders)
    for name in ours:  # a polygon file starts with the time of its labels
        assert ours[name].partition(b"features")[-1] == theirs[name].partition(b"features")[-1]
        assert name.endswith("geojson") or ours[name] == theirs[name]


def test_a_missing_archive_keeps_its_results_and_a_damaged_one_does_not():
    pack("a.tar")
    assert segment("a.tar --pack") == 0
    Path("a.tar").unlink()
    assert segment("a.tar --pack") == 2
    assert len(keys_of("out/labels/a.tar")) == 4
    Path("a.tar").write_bytes(b"damaged")
    assert segment("a.tar --pack") == 2
    assert not tree("out/labels")


def test_a_pack_has_exactly_its_shards_keys(tmp_path):
    webdataset = pytest.importorskip("webdataset")
    names = ["./0.png", "a:b.x.png", "v1.2/c.png", "../d.png", "/e.png", ".cache/f.png", "g//h.png"]
    names += ["i" * 300 + ".png", "i" * 301 + ".png", "j/" * 2100 + "k.png"]
    pack("a.tar", dict.fromkeys(names, FILES["sub/3.png"]))
    assert segment("a.tar --pack --polygons") == 0
    ours, theirs = (
        [sample["__key__"] for sample in webdataset.WebDataset(path, shardshuffle=False)]
        for path in ("out/labels/a.tar", "a.tar")
    )
    assert ours == theirs
    assert len(tree("out/polygons")) == len(ours) == len(names)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.tar", "out"]


@pytest.mark.slow
def test_exports_read_a_compressed_archive_in_its_own_order(monkeypatch):
    names = [f"{n}.png" for n in np.random.default_rng(0).permutation(24)]
    pack("a.tar.gz", dict.fromkeys(names, FILES["sub/3.png"]))
    assert segment("a.tar.gz -k 2,3 --pack") == 0
    places, real = [], archives._Tar.read
    monkeypatch.setattr(archives._Tar, "read", lambda *x: places.append(x[1].place) or real(*x))
    assert segment("a.tar.gz -k 2,3 --pack --workers 1 --polygons --coco") == 0
    assert places == []
    assert segment("a.tar.gz -k 2,3 --pack --workers 1 --overlay mean") == 0
    assert places == sorted(set(places))
    places.clear()
    assert segment("a.tar.gz -k 2,3 --pack --workers 1 --classes 3") == 0
    assert (np.diff(places) < 0).sum() <= 2  # a pass each for the range, the segments, the samples


@pytest.mark.parametrize("extra_field", [False, True])
def test_zip_names_in_utf8_without_the_flag(extra_field):
    name = "caf\u00e9_\u732b.png".encode()
    stored = b"caf\x82_?????.png"[: len(name)].ljust(len(name), b"g") if extra_field else name
    entry = zipfile.ZipInfo("N" * len(name))
    if extra_field:
        entry.extra = struct.pack("<HHBI", 0x7075, 5 + len(name), 1, zlib.crc32(stored)) + name
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr(entry, FILES["sub/3.png"])
    Path("a.zip").write_bytes(Path("a.zip").read_bytes().replace(b"N" * len(name), stored))
    assert [member.name for member in archives.list_members("a.zip")] == [name.decode()]


def write_table(**columns):
    pyarrow, parquet = map(pytest.importorskip, ("pyarrow", "pyarrow.parquet"))
    parquet.write_table(pyarrow.table(columns), "t.parquet", row_group_size=2)


@pytest.mark.parametrize("form", ["structs", "bytes", "struct of lists"])
def test_parquet_with_a_list_of_images_in_each_row(form):
    files = list(FILES.values())
    rows = [files[:2], [], files[2:3], None, files[3:]]
    if form == "structs":
        rows = [row and [{"bytes": each, "path": "a.png"} for each in row] for row in rows]
    elif form == "struct of lists":
        rows = [{"bytes": row, "path": ["a"] * len(row)} if row else None for row in rows]
    write_table(images=rows, mask=[FILES["sub/3.png"]] * 5)
    assert segment("t.parquet --pack") == 0
    with tarfile.open("out/labels/t.tar") as tar:
        assert tar.getnames() == ["0.labels.png", "0.labels2.png", "2.labels.png", "4.labels.png"]
        assert [Image.open(tar.extractfile(each)).size[::-1] for each in tar] == SIZES


@pytest.mark.parametrize(
    ("columns", "status", "said"),
    [
        ({"image": ["a.png"], "mask": 1}, 2, "mask seems to hold masks"),
        ({"file": ["a.png"], "annotation": 1}, 0, "from the column 'annotation'"),
        ({"label": 1, "photo": 0}, 0, "from the column 'photo'"),
        ({"png": 1, "webp": 0}, 0, "from the column 'png'"),
        ({"left": 0, "right": 1}, 2, "any of left, right"),
    ],
)
def test_a_parquet_column_that_may_hold_masks_is_not_read_in_silence(columns, status, said, capsys):
    write_table(
        **{name: [FILES[f"sub/{x}.png"]] if x in (0, 1) else x for name, x in columns.items()}
    )
    assert segment("t.parquet") == status
    assert said in capsys.readouterr().err
