"""Look at the hierarchy in a browser, and teach it objects by clicks or classes by strokes."""

import argparse
import importlib.util
import os
import secrets
import socket
import sys
import threading
import webbrowser
from contextlib import closing, suppress
from pathlib import Path

from ...runs.options import RunOptions
from .arguments import add_input_arguments, add_model_arguments, model_options

_USUAL_PORT = 8765


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="for the marks, and what is learned from them",
    )
    parser.add_argument("--port", type=int, help=f"default: {_USUAL_PORT}, or any that is free")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    add_model_arguments(parser, "objects")


def run(arguments: argparse.Namespace) -> int:
    options, folder = model_options(arguments), arguments.output
    if not arguments.inputs and arguments.list is None:
        raise ValueError("nothing to view; name files or folders, or pass --list")
    reading = RunOptions.of({name: getattr(arguments, name) for name in ("list", "level", "axes")})
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise ValueError(
            'the viewer needs an extra: pip install ".[view]" in a clone, '
            "or pip install starlette uvicorn"
        )

    import uvicorn

    from ...runs.folder import RUN_FILE
    from ...runs.locking import locked
    from ...runs.ranks import choose_device
    from ...runs.scribble_sources import VIEWER_SCRIBBLES
    from ...runs.sources import VIEWER_LOCK, find_sources
    from ..view.server import make_app
    from ..view.store import Store
    from ..view.workspace import Workspace

    found = find_sources(arguments.inputs, folder, reading)
    if not found.sources:
        raise found.nothing_found(", ".join(map(str, arguments.inputs or [arguments.list])))
    if (folder / RUN_FILE).exists() and not (folder / VIEWER_LOCK).exists():
        raise ValueError(f"{folder} holds a run of `afgraph segment`; use another folder")
    for message in (*found.failures, *found.notes):
        print(f"afgraph: {message}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    with (
        locked(folder / VIEWER_LOCK, f"another viewer is using {folder}"),
        _listening(arguments.port) as listener,
    ):
        store, scribbles = (
            Store(each, found.sources, reading.level, reading.axes)
            for each in (folder, folder / VIEWER_SCRIBBLES)
        )
        device = choose_device(arguments.device)
        with closing(Workspace(store, scribbles, arguments.preset, device, options)) as workspace:
            token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
            app = make_app(workspace, token, _command(arguments))
            print(f"Open http://127.0.0.1:{port}/{token}/")
            tunnel = f"ssh -L {port}:127.0.0.1:{port} {socket.gethostname()}"
            print(f"From another machine, first run there: {tunnel}")
            print(f"Every edit is saved in {folder}. Ctrl-C ends the viewer.", flush=True)
            if not arguments.no_browser and _has_screen():
                address = f"http://127.0.0.1:{port}/{app.ticket}"
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            settings = uvicorn.Config(
                app, log_level="warning", lifespan="off", ws="none", timeout_graceful_shutdown=2
            )
            with suppress(KeyboardInterrupt):
                uvicorn.Server(settings).run([listener])
    return 0


def _listening(port: int | None) -> socket.socket:
    """On the loopback alone."""
    if port is not None and not 0 <= port < 2**16:
        raise ValueError(f"--port must be from 0 to 65535, got {port}")
    try:
        listener = socket.create_server(("127.0.0.1", _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is not None:
            raise OSError(f"cannot listen on port {port}: {error.strerror}") from None
        listener = socket.create_server(("127.0.0.1", 0))
    # asyncio turns off Nagle's algorithm, and its delay of 40 ms, only if the protocol is named.
    return socket.socket(listener.family, listener.type, socket.IPPROTO_TCP, listener.detach())


def _has_screen() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or bool(
        {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    )


def _command(arguments: argparse.Namespace) -> list[object]:
    """Begin the command that segments the same inputs."""
    words: list[object] = ["afgraph", "segment", *arguments.inputs]
    for flag in ("list", "level", "axes", "backbone"):
        if value := getattr(arguments, flag):
            words += [f"--{flag}", value]
    return words
