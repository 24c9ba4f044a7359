import io
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from afgraph_torch.cli import main
from afgraph_torch.io import archives
from afgraph_torch.io.parquet import Parquet
from afgraph_torch.runs import label_files
from afgraph_torch.runs.journal import Journal

from ..pictures import agreement, shapes
from ..test_streams import png
from .test_segment import torchrun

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
    assert {members[n].name: members[n].read() for n in (2, 0, 3, 1)} == FILES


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
    assert "a path in it is not followed" in Journal(Path("out")).read()["t/4"]["error"]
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
    picture = FILES["sub/0.png"]
    names = ["../../up.png", f"{tmp_path}/absolute.png", "C:\\x\\..\\y.png", "./a.png", "a.png"]
    pack("a.tar", dict.fromkeys(names, picture) | {"link.png": None})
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
    assert torchrun(*f"segment {FLAGS} -o out {inputs}".split()).returncode == 0
    ours, theirs = tree("out"), tree("unbroken")
    assert ours.keys() == theirs.keys()
    assert all(ours[x].read_bytes() == theirs[x].read_bytes() for x in ours if x != "records.csv")
    assert segment("b.tar --overwrite") == 0
    assert sorted(tree("out/labels")) == [f"b/{each}" for each in FILES]
