from pathlib import PureWindowsPath

import pytest

from afgraph_torch.runs.naming import result_names
from afgraph_torch.runs.options import RunOptions
from afgraph_torch.runs.sources import Source, find_sources, read_list, relative_names


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def test_walking_skips_what_is_no_input(tmp_path):
    wanted = ["a.b c.JPG", "x/写真.png"]
    others = [".hidden.png", "._a.jpg", "a.xmp", ".git/a.png", "__MACOSX/a.jpg", "out/mean/a.png"]
    touch(tmp_path, *wanted, *others, "old/run.json", "old/journal/lock", "old/labels/a.png")
    (tmp_path / "x" / "loop").symlink_to(tmp_path)
    sources = find_sources([tmp_path, tmp_path / wanted[0]], tmp_path / "out", RunOptions()).sources
    assert [source.relative for source in sources] == wanted


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_list_files_as_people_save_them(encoding, newline, tmp_path):
    touch(tmp_path, "é.png", "x/b c.png", "it's.png")
    lines = ["é.png", "", '  "x\\b c.png" ', f"'{tmp_path}/it's.png'", ""]
    (tmp_path / "list").write_bytes(newline.join(lines).encode(encoding))
    assert read_list(tmp_path / "list") == [
        tmp_path / n for n in ("é.png", "x/b c.png", "it's.png")
    ]


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "list").write_bytes("a.png\né.png".encode("cp1252"))
    with pytest.raises(ValueError, match="line 2.*UTF-8"):
        read_list(tmp_path / "list")


def test_names_never_clash_and_never_move():
    relatives = ["a.jpg", "a.png", "a.jpg.png", "b.jpg", "B.jpg", "c.png", "c.png", "d.png"]
    sources = [Source(f"/{index}", name) for index, name in enumerate(relatives)]
    names = result_names(sources, {})
    assert len({name.lower() for name in names}) == len(names)
    assert (names[1], names[-1]) == ("a.png", "d")
    assert result_names(sources[:2], {"/1": "a"}) == ["a.jpg", "a"]


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["C:/set/a/1.jpg", "c:/SET/b/2.jpg"], ["a/1.jpg", "b/2.jpg"]),
        (["C:/set/1.jpg"], ["1.jpg"]),
        (["C:/a/1.jpg", "D:/a/1.jpg", "//nas/x/1.jpg"], ["C/a/1.jpg", "D/a/1.jpg", "nas/x/1.jpg"]),
    ],
)
def test_a_list_may_span_drives(paths, names):
    assert list(map(str, relative_names(list(map(PureWindowsPath, paths))))) == names
