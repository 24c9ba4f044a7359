import json
import shutil
import socket
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import uvicorn
from PIL import Image

import afgraph_torch as af
from afgraph_torch.api.levels import levels_of
from afgraph_torch.apps.cli import main
from afgraph_torch.apps.view import guard, pictures
from afgraph_torch.apps.view import store as storing
from afgraph_torch.apps.view.messages import decode_map, encode_map
from afgraph_torch.apps.view.server import make_app
from afgraph_torch.apps.view.store import Store
from afgraph_torch.apps.view.workspace import View, Workspace
from afgraph_torch.io.annotation_files import Annotation
from afgraph_torch.presets import resolve
from afgraph_torch.runs.calls import Call
from afgraph_torch.runs.options import RunOptions
from afgraph_torch.runs.sources import VIEWER_LOCK, find_sources

from ...samples import finds_exactly, photo, scattered

pytestmark = pytest.mark.usefixtures("short_fits")

IMAGE, DISCS, _ = scattered(0)
NOTE = "/secret/api/images/0/annotation"


@contextmanager
def serving(source="in", preset="objects", **options):
    """Yields a function that makes one request, which has the server's `app` and `workspace`."""
    sources = find_sources([Path(source)], Path("out"), RunOptions()).sources
    stores = (Store(Path(folder), sources, 0) for folder in ("out", "out/scribbles"))
    workspace = Workspace(*stores, preset, torch.device("cpu"), options)
    app, listener = make_app(workspace, "secret", Call()), socket.create_server(("127.0.0.1", 0))
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="off", ws="none"))
    thread = threading.Thread(target=server.run, args=[[listener]])

    def request(path, body=None, method=None, **headers):
        connection = HTTPConnection(*listener.getsockname())
        text = None if body is None else json.dumps(body)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method or ("GET" if body is None else "PUT"), path, text, headers)
        with connection.getresponse() as response:
            content = response.read()
        connection.close()
        is_json = response.getheader("content-type") == "application/json"
        return response.status, json.loads(content) if is_json else content

    request.app, request.workspace = app, workspace
    thread.start()
    try:
        yield request
    finally:
        server.should_exit = True
        thread.join()
        workspace.close()


def marked(objects=DISCS, revision="", **changes):
    classes, (height, width) = {str(n): "disc" for n in range(1, 7)}, objects.shape
    own = {"objects": encode_map(objects), "classes": classes, "complete": [[0, 0, width, height]]}
    return own | {"revision": revision} | changes


def test_only_its_user_gets_in(inputs):
    with serving() as request:
        for path in ("/secret/", "/secret/main.js", "/secret/api/session"):
            assert (
                request(path)[0]
                == request(path, Host="localhost:9", Origin="http://localhost:9")[0]
                == 200
            )
            assert (
                request(path.replace("/secret", ""))[0]
                == request(path.replace("secret", "secre"))[0]
                == 403
            )
            assert (
                request(path, Host="example.org")[0]
                == request(path, Host="localhost.example.org")[0]
                == 403
            )
        for origin in ("http://example.org", "null", "http://127.0.0.1:9"):
            assert request(NOTE, marked(), Origin=origin)[0] == 403
        for path in ("../server.py", "%2e%2e/server.py", "api/images/-1", "api/images/a.png"):
            assert request(f"/secret/{path}")[0] == 404
        assert request("/secret/api/images/3") == (422, b"there is no image 3")
        assert request(NOTE, method="PUT", Content_Length=guard.MAX_REQUEST_BYTES + 1)[0] == 413
        assert request(NOTE, method="PUT", Transfer_Encoding="chunked")[0] == 411
        ticket = f"/{request.app.ticket}"
        assert [request(ticket)[0] for _ in range(2)] == [307, 403]
    assert not Path("out").exists()


def test_a_bad_edit_changes_nothing(inputs):
    with serving() as request:
        revision = request(NOTE, marked())[1]["revision"]
        before = Path("out/masks/a.png").read_bytes()
        for changes in (
            {"objects": encode_map(DISCS[1:])},
            {"objects": encode_map(DISCS * 70_000)},
            {"objects": {"values": [0, 1], "lengths": [DISCS.size + 1, -1]}},
            {"classes": {}},
            {"classes": dict.fromkeys("123456", "x" * 101)},
            {"complete": [[0, 0, 5]]},
            {"complete": None},
        ):
            assert request(NOTE, marked(revision=revision) | changes)[0] == 422
        assert request(NOTE, marked(0 * DISCS))[0] == 409
        assert Path("out/masks/a.png").read_bytes() == before
        assert request(NOTE, marked(0 * DISCS, revision, complete=[])) == (200, {"revision": ""})
    assert not [*Path("out").rglob("*.png")]


@pytest.mark.slow
def test_the_other_commands_read_the_folder(inputs, capsys):
    with serving() as request:
        request(NOTE, marked(np.sign(DISCS), complete=[[0, 0, 128, 64]]))
    truth = af.datasets.LabelledFolder("out").ground_truths(0)[0].numpy()
    assert np.array_equal(truth[:64], np.sign(DISCS)[:64])  # one object in pieces stays one
    assert set(truth[64:].ravel()) <= {-1, 1}
    with serving() as request:
        request(NOTE, marked(revision=request(NOTE)[1]["revision"]))
    assert main(["evaluate", "out", "--preset", "objects", "--objects", "background"]) == 0
    assert (
        main(["fit", "out", "--preset", "objects", "--ranker-only", "--steps", "2", "-o", "w.npz"])
        == 0
    )
    assert main(["segment", "in/a.png", "-o", "run", "--examples", "out", "--table"]) == 0
    assert capsys.readouterr().out.count("4 objects read") == 3
    assert Path("run/regions.csv").read_text().count(",disc,") == 4
    Path("out", VIEWER_LOCK).touch()
    assert len(find_sources([Path()], Path("new"), RunOptions()).sources) == 3


@pytest.mark.slow
def test_work_follows_a_moved_input_and_is_never_given_to_another(inputs):
    with serving() as request:
        request(NOTE, marked())
    Path("out/images/a.png").unlink()  # as after a kill between the mask and its image
    shutil.move("in", "moved")
    with serving("moved") as request:
        assert np.array_equal(decode_map(request(NOTE)[1]["objects"], DISCS.shape), DISCS)
    assert Path("out/images/a.png").read_bytes() == Path("moved/a.png").read_bytes()
    Path("in2").mkdir()
    Image.fromarray(IMAGE[::-1]).save("in2/a.png")
    with serving("in2") as request:
        assert request(NOTE)[1]["revision"] == ""
        request(NOTE, marked(DISCS[::-1]))
    assert af.datasets.LabelledFolder("out").names == ["a", "a.png"]


@pytest.mark.slow
def test_a_retaken_image_never_gets_the_old_ones_marks(inputs):
    for flip in (1, -1):
        Image.fromarray(IMAGE[::flip]).save("in/a.png")
        with serving() as request:
            assert request(NOTE)[1]["revision"] == ""
            request(NOTE, marked(DISCS[::flip]))
    pairs = list(af.datasets.LabelledFolder("out"))
    assert [np.array(x.convert("L"))[mask[0] > 0].min() > 200 for x, mask in pairs] == [True] * 2


def test_a_window_is_stored_as_it_was_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pictures, "MAX_PIXELS", 5000)
    monkeypatch.setattr(pictures, "WINDOW_SIDE", 64)
    bands = np.stack([0 * IMAGE, 0 * IMAGE, 0 * IMAGE, IMAGE]).astype(np.uint16) * 7
    tifffile.imwrite("a.tif", bands, imagej=True, metadata={"axes": "CYX"})
    with serving("a.tif", bands=4) as request:
        assert request("/secret/api/images/0/overview")[0] == 200
        assert request(NOTE)[0] == request(f"{NOTE}?window=500,0")[0] == 422
        assert request(f"{NOTE}?window=32,16", marked(DISCS[16:80, 32:96]))[0] == 200
        assert request("/secret/api/images/0")[1]["windows"] == [[32, 16]]
        shown = request.workspace.image(View(0, (32, 16)))
    again = af.datasets.LabelledFolder("out")._read_image(0, resolve("objects", {"bands": 4}))
    assert (again.rgb - shown.rgb).abs().max() < 1e-4


@pytest.mark.slow
def test_another_preset_has_levels_and_a_finder_and_the_next_image_is_prepared(inputs):
    Path("in/b.png").unlink()
    with serving(preset="parallel") as request:
        tree = request("/secret/api/images/0/hierarchy")[1]
        assert tree["areas"][-1] == IMAGE.size
        assert request.workspace.run(request.workspace._solved.cache_info).currsize == 2
        request(NOTE, marked())
        assert request("/secret/api/finder", method="POST")[0] == 200
        found = request("/secret/api/images/1/objects")[1]
    labels = decode_map(found["labels"], IMAGE.shape)
    assert finds_exactly(
        labels * (labels <= (np.array(found["scores"]) > 0.4).sum()), scattered(1)[1]
    )


def test_the_wheel_skips_near_duplicates_and_no_more():
    _, tree, areas, is_distinct, _ = levels_of(af.AFGraph("objects").embed(photo(size=(200, 140))))
    covered = is_distinct.copy()
    for node, above in enumerate(tree.parents[:-1]):
        while areas[node] > 0.8 * areas[above]:
            assert not (is_distinct[node] and is_distinct[above])
            covered[[node, above]] |= is_distinct[[above, node]]
            if above == (above := tree.parents[above]):
                break
    assert covered.all()
    assert not is_distinct.all()


def test_the_command_refuses_folders_that_are_not_its_own(inputs, capsys):
    for kind in ("images", "masks"):
        Path("out", kind).mkdir(parents=True)
        Image.fromarray(IMAGE).save(f"out/{kind}/a.png")
        assert main(["view", *inputs, "--port", "0"]) == 2
        assert "use another folder" in capsys.readouterr().err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["view", *inputs, "--port", str(taken.getsockname()[1])]) == 2
    assert "cannot listen on port" in capsys.readouterr().err


def test_a_save_is_counted_only_once_it_can_be_read(inputs, monkeypatch):
    sources = find_sources([Path("in")], Path("out"), RunOptions()).sources
    store, counts, write = Store(Path("out"), sources, 0), [], storing.write_annotation
    monkeypatch.setattr(
        storing, "write_annotation", lambda *given: (write(*given), counts.append(store.n_saves))
    )
    task, marks = store.tasks[0], Annotation(np.sign(DISCS), {1: "disc"}, [])
    store.save(task, None, task.read(af.AFGraph().options), marks, "")
    assert (counts, store.n_saves) == ([0], 1)
