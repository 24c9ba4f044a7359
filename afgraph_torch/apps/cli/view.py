"""In a browser: teach objects by clicks or classes by strokes; or check and correct a run."""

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
        metavar="OUT",
        help="for the marks, and what is learned from them; not needed if INPUT is a run's folder",
    )
    parser.add_argument(
        "--labels",
        type=Path,
        metavar="DIR",
        help="correct these masks, which stay as they are; default: those beside the images",
    )
    parser.add_argument("--stack", action="store_true", help="those masks have every frame")
    parser.add_argument("--port", type=int, help=f"default: {_USUAL_PORT}, or any that is free")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    add_model_arguments(parser, "objects")


def run(arguments: argparse.Namespace) -> int:
    options, names = model_options(arguments), ("list", "level", "axes", "labels", "stack")
    if not (arguments.inputs or arguments.list or arguments.output):
        raise ValueError("nothing to view; name files, folders or a run, or pass --list")
    reading = RunOptions.of({name: getattr(arguments, name) for name in names})
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise ValueError(
            'the viewer needs an extra: pip install ".[view]" in a clone, '
            "or pip install starlette uvicorn"
        )

    import uvicorn

    from ...runs.ranks import choose_device
    from ..view.opening import open_workspace
    from ..view.server import make_app

    model = arguments.preset, choose_device(arguments.device), options
    with (
        _listening(arguments.port) as listener,
        open_workspace(arguments.inputs, arguments.output, reading, *model) as (workspace, call),
        closing(workspace),
    ):
        token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
        app = make_app(workspace, token, call)
        print(f"Open http://127.0.0.1:{port}/{token}/")
        tunnel = f"ssh -L {port}:127.0.0.1:{port} {socket.gethostname()}"
        print(f"From another machine, first run there: {tunnel}")
        print(
            f"Every edit is saved in {workspace.store.folder}. Ctrl-C ends the viewer.", flush=True
        )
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
    """Open a socket that listens on the loopback alone."""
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
    """Tell whether there is a graphical screen.

    Without one, Python would start a text browser in this terminal.
    """
    return sys.platform != "linux" or bool(
        {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    )
