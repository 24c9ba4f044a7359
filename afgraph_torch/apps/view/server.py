"""The page's addresses. An input is known by its place in the list, and never by a path."""

import io
import json
import mimetypes
import shlex
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from ...images.overlays import to_pixels
from ...presets import check_count
from ...regions.finder.scorer import THRESHOLD
from ...runs import classifying
from ...runs.finding import FINDER_FILE, held_out_report
from ...runs.streaming import failure_message
from . import messages
from .guard import Guard
from .pictures import WINDOW_SIDE
from .store import ConflictError, Store
from .workspace import LOWEST_THRESHOLD, View, Workspace

Handler = Callable[[Request, Any], Any]
"""From a request and its JSON, to a result that is JSON or an image."""


def make_app(workspace: Workspace, token: str, command: Sequence[object]) -> Guard:
    """`command` is the start of one that segments all inputs, without its output folder."""
    mimetypes.add_type("text/javascript", ".js")  # Windows may say otherwise
    api, image = _Api(workspace, command), "/api/images/{number:int}"
    handlers: list[tuple[str, str, Handler]] = [
        ("GET", "/api/session", api.session),
        ("POST", "/api/finder", api.fit),
        ("GET", image, api.about),
        ("GET", f"{image}/overview", api.overview),
        ("GET", f"{image}/picture", api.picture),
        ("GET", f"{image}/hierarchy", api.hierarchy),
        ("GET", f"{image}/annotation", partial(api.annotation, workspace.store)),
        ("PUT", f"{image}/annotation", partial(api.save, workspace.store)),
        ("GET", f"{image}/scribbles", partial(api.annotation, workspace.scribbles)),
        ("PUT", f"{image}/scribbles", partial(api.save, workspace.scribbles)),
        ("POST", f"{image}/classes", api.classes),
        ("POST", f"{image}/split", api.split),
        ("GET", f"{image}/objects", api.objects),
    ]
    routes = [Route(path, _endpoint(own), methods=[method]) for method, path, own in handlers]
    page = Mount("/", StaticFiles(directory=Path(__file__).with_name("page"), html=True))
    app = Starlette(routes=[Mount(f"/{token}", routes=[*routes, page])])
    return Guard(GZipMiddleware(app, compresslevel=1), token)


def _endpoint(handler: Handler) -> Callable[[Request], Awaitable[Response]]:
    def respond(request: Request, body: bytes) -> Response:
        try:
            result = handler(request, json.loads(body or "null"))
        except ConflictError:
            return PlainTextResponse("This image was changed in another tab.", 409)
        except Exception as error:  # one image's failure is its own, whatever library raised it
            return PlainTextResponse(failure_message("", error).encode(errors="replace"), 422)
        if not isinstance(result, Image.Image):
            return Response(json.dumps(result), media_type="application/json")
        result.save(file := io.BytesIO(), "PNG", compress_level=1)
        return Response(file.getvalue(), media_type="image/png")

    async def endpoint(request: Request) -> Response:
        return await run_in_threadpool(respond, request, await request.body())

    return endpoint


class _Api:
    """Each public method is a `Handler`. Saving does not wait for the workspace's thread."""

    def __init__(self, workspace: Workspace, command: Sequence[object]) -> None:
        self._work, self._store, self._command = workspace, workspace.store, command

    def _view(self, request: Request) -> View:
        number, window = request.path_params["number"], request.query_params.get("window")
        if number >= len(self._store.tasks):
            raise ValueError(f"there is no image {number}")
        if not window:
            return View(number)
        x, y = map(int, window.split(","))
        return View(number, (x, y))

    def _command_for(self, output: str, flag: str, file: str, *more: str) -> str:
        """The file holds the flags for reading. `--overwrite` lets it run after a new fit too."""
        folder, stack = self._store.folder, ["--stack"] if self._work.has_seen_a_stack else []
        words = *self._command, "-o", folder / output, flag, folder / file, *more, "--overwrite"
        return shlex.join(map(str, (*words, *stack)))

    def session(self, _request: Request, _body: Any) -> dict[str, Any]:
        stores = {"objects": self._store, "classes": self._work.scribbles}
        fitted = self._work.fitted
        return {
            "images": [task.name for task in self._store.tasks],
            "marked": {mode: store.marked_numbers() for mode, store in stores.items()},
            "classes": {mode: store.class_names() for mode, store in stores.items()},
            "workingPixels": self._work.options.working_pixels,
            "windowSide": WINDOW_SIDE,
            "finder": fitted and {
                "report": held_out_report(fitted),
                "command": self._command_for("results", "--examples", FINDER_FILE, "--table"),
                "threshold": THRESHOLD,
                "lowestThreshold": LOWEST_THRESHOLD,
            },
        }  # fmt: skip

    def about(self, request: Request, _body: Any) -> dict[str, Any]:
        number = self._view(request).number
        picture = self._work.run(self._work.picture, number)
        stores = self._store, self._work.scribbles
        windows = sorted({corner for x in stores for corner in x.windows_of(x.tasks[number])})
        height, width = picture.size
        return {
            "width": width,
            "height": height,
            "isLarge": picture.is_large,
            "windows": windows,
            "frames": picture.n_frames,
        }

    def overview(self, request: Request, _body: Any) -> Image.Image:
        number = self._view(request).number
        return self._work.run(lambda: self._work.picture(number).overview())

    def picture(self, request: Request, _body: Any) -> Image.Image:
        return Image.fromarray(to_pixels(self._work.image(self._view(request))))

    def hierarchy(self, request: Request, _body: Any) -> dict[str, Any]:
        view, working = self._view(request), _working_pixels(request)
        levels = self._work.run(self._work.levels, view, working)
        self._work.prepare(view.number + 1, working)
        return {
            "cells": messages.encode_map(levels.cells),
            "parents": levels.tree.parents.tolist(),
            "spans": levels.tree.spans.ravel().tolist(),
            "areas": levels.areas.astype(int).tolist(),
            "isDistinct": levels.is_distinct.astype(int).tolist(),
            "automaticCount": levels.automatic_count,
        }

    def annotation(self, store: Store, request: Request, _body: Any) -> dict[str, Any]:
        view = self._view(request)
        task, image = store.tasks[view.number], self._work.image(view)
        annotation, revision = store.load(task, view.corner, image)
        return messages.encode_annotation(annotation) | {"revision": revision}

    def save(self, store: Store, request: Request, body: Any) -> dict[str, str]:
        view = self._view(request)
        task, image = store.tasks[view.number], self._work.image(view)
        annotation = messages.decode_annotation(body, image.size)
        return {"revision": store.save(task, view.corner, image, annotation, body["revision"])}

    def classes(self, request: Request, _body: Any) -> dict[str, Any] | None:
        """The map holds twice a pixel's class, plus 1 if that is unsure."""
        found = self._work.run(self._work.classes, self._view(request), _working_pixels(request))
        if found is None or (fitted := self._work.classifier.fitted) is None:
            return None
        pixels = np.bincount(found.classes.ravel(), minlength=len(fitted.values) + 1)
        return {
            "map": messages.encode_map(2 * found.classes + found.is_unsure),
            "names": fitted.class_names,
            "pixels": pixels[1:].tolist(),
            "report": classifying.held_out_report(fitted),
            "command": self._command_for("class-maps", "--scribbles", fitted.file_name),
        }

    def split(self, request: Request, body: Any) -> dict[str, list[int]]:
        view = self._view(request)
        size = self._work.image(view).size
        inside = messages.decode_map(body["inside"], size) > 0
        points = messages.integers(body["points"], np.subtract(size[::-1], 1))
        return messages.encode_map(
            self._work.run(self._work.split, view, _working_pixels(request), inside, points)
        )

    def fit(self, request: Request, body: Any) -> dict[str, Any]:
        self._work.run(self._work.fit, _working_pixels(request))
        return self.session(request, body)

    def objects(self, request: Request, _body: Any) -> dict[str, Any]:
        labels, scores, classes = self._work.run(self._work.objects, self._view(request))
        names = self._work.fitted.class_names if self._work.fitted else ()
        return {
            "labels": messages.encode_map(labels.clip(0)),
            "scores": scores.tolist(),
            "classes": [names[number] for number in classes],
        }


def _working_pixels(request: Request) -> int | None:
    given = request.query_params.get("working")
    return check_count("the working size", int(given)) if given else None
