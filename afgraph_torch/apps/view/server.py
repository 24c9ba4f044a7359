"""The page's addresses. An input is known by its place in the list, and never by a path."""

import io
import json
import mimetypes
from collections.abc import Awaitable, Callable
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
from ...io.annotation_files import Annotation
from ...presets import check_count
from ...regions.finder.scorer import THRESHOLD
from ...runs import classifying
from ...runs.calls import Call
from ...runs.finding import held_out_report
from ...runs.streaming import failure_message
from . import messages
from .exporting import Exporter
from .guard import Guard
from .pictures import WINDOW_SIDE
from .store import ConflictError, Store
from .workspace import LOWEST_THRESHOLD, View, Workspace

Handler = Callable[[Request, Any], Any]
"""From a request and its JSON, to a result that is JSON or an image."""


def make_app(workspace: Workspace, token: str, inputs: Call) -> Guard:
    """`inputs` is the start of a call that reads the workspace's images."""
    mimetypes.add_type("text/javascript", ".js")  # Windows may say otherwise
    api, image = _Api(workspace, inputs), "/api/images/{number:int}"
    handlers: list[tuple[str, str, Handler]] = [
        ("GET", "/api/session", api.session),
        ("POST", "/api/finder", api.fit),
        ("GET", "/api/export", api.export_status),
        ("POST", "/api/export", api.export),
        ("GET", image, api.about),
        ("GET", f"{image}/original", api.original),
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

    def __init__(self, workspace: Workspace, inputs: Call) -> None:
        self._work, self._store, self._review = workspace, workspace.store, workspace.review
        self._exporter = Exporter(workspace, inputs)

    def _view(self, request: Request) -> View:
        """Read the view that a request names.

        Its frame defaults to a run's most doubtful one, or the first.
        """
        number, query = request.path_params["number"], request.query_params
        if number >= len(self._store.tasks):
            raise ValueError(f"there is no image {number}")
        frame = int(query.get("frame", self._review.worst_frame(number) if self._review else 0))
        if not query.get("window"):
            return View(number, None, frame)
        x, y = map(int, query["window"].split(","))
        return View(number, (x, y), frame)

    def session(self, _request: Request, _body: Any) -> dict[str, Any]:
        stores = {"objects": self._store, "classes": self._work.scribbles}
        fitted, review = self._work.fitted, self._review
        known = review.class_names if review else ()
        return {
            "images": [task.name for task in self._store.tasks],
            "marked": {mode: store.marked_numbers() for mode, store in stores.items()},
            "classes": {x: [*dict.fromkeys([*known, *y.class_names()])] for x, y in stores.items()},
            "review": review and ("classes" if review.classifier else "objects"),
            "workingPixels": self._work.options.working_pixels,
            "windowSide": WINDOW_SIDE,
            "finder": fitted and {
                "report": held_out_report(fitted),
                "threshold": THRESHOLD,
                "lowestThreshold": LOWEST_THRESHOLD,
            },
        }  # fmt: skip

    def export_status(self, request: Request, _body: Any) -> dict[str, Any]:
        return self._exporter.status(request.query_params["mode"])

    def export(self, request: Request, body: Any) -> None:
        self._exporter.start(request.query_params["mode"], {"threshold": body["threshold"]})

    def about(self, request: Request, _body: Any) -> dict[str, Any]:
        view, stores = self._view(request), (self._store, self._work.scribbles)
        picture = self._work.run(self._work.picture, view)
        height, width = picture.size
        return {
            "width": width,
            "height": height,
            "isLarge": picture.is_large,
            "windows": sorted(
                {x for own in stores for x in own.windows_of(own.tasks[view.number])}
            ),
            "frames": len(self._work.frames(view.number)),
            "frame": view.frame,
            "channels": picture.n_bands,
            "remark": self._review and self._review.remark(view.number, view.frame),
        }

    def overview(self, request: Request, _body: Any) -> Image.Image:
        view = self._view(request)
        return self._work.run(lambda: self._work.picture(view).overview())

    def picture(self, request: Request, _body: Any) -> Image.Image:
        view, band = self._view(request), request.query_params.get("channel")
        image = self._work.channel(view, int(band)) if band else self._work.image(view)
        return Image.fromarray(to_pixels(image))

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

    def _run_objects(self, view: View, with_own: bool) -> Annotation | None:
        """Read the objects of a finished run, if that is what the viewer shows."""
        if self._review is None or self._review.classifier:
            return None
        return self._review.objects(view.number, view.frame, self._work.box(view), with_own)

    def annotation(self, store: Store, request: Request, _body: Any) -> dict[str, Any]:
        view = self._view(request)
        task, image = self._work.task(view, store), self._work.image(view)
        annotation, revision = store.load(task, view.corner, image)
        shown = self._run_objects(view, True) or annotation
        return messages.encode_annotation(shown) | {"revision": revision}

    def original(self, request: Request, _body: Any) -> dict[str, Any]:
        view = self._view(request)
        empty = Annotation.empty(self._work.image(view).size)
        return messages.encode_annotation(self._run_objects(view, False) or empty)

    def save(self, store: Store, request: Request, body: Any) -> dict[str, str]:
        """What equals a run's own result is no correction, and so removes the stored one."""
        view = self._view(request)
        task, image = self._work.task(view, store), self._work.image(view)
        annotation = messages.decode_annotation(body, image.size)
        original = self._run_objects(view, False)
        is_same = original and original.classes == annotation.classes
        if original and is_same and np.array_equal(original.objects, annotation.objects):
            annotation = Annotation.empty(image.size)
        return {"revision": store.save(task, view.corner, image, annotation, body["revision"])}

    def classes(self, request: Request, _body: Any) -> dict[str, Any] | None:
        """The map holds twice a pixel's class, plus 1 if that is unsure."""
        found = self._work.run(self._work.classes, self._view(request), _working_pixels(request))
        fitted = self._review.classifier if self._review else self._work.classifier.fitted
        if found is None or fitted is None:
            return None
        pixels = np.bincount(found.classes.ravel(), minlength=len(fitted.values) + 1)
        return {
            "map": messages.encode_map(2 * found.classes + found.is_unsure),
            "names": fitted.class_names,
            "pixels": pixels[1:].tolist(),
            "report": classifying.held_out_report(fitted),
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
