"""The viewer's Export button. It makes the very call whose command the page shows."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...runs.api import segment_files
from ...runs.calls import Call
from ...runs.classifying import CLASSIFIER_FILE
from ...runs.corrections import corrections_folder
from ...runs.finding import FINDER_FILE
from ...runs.finished import stored_call
from ...runs.streaming import failure_message
from .workspace import Workspace

_MAX_FAILURES = 5  # that the page lists


class Exporter:
    """`inputs` says how the viewer's images are found and read, unless they are a run's."""

    def __init__(self, workspace: Workspace, inputs: Call) -> None:
        self._work, self._inputs = workspace, inputs
        self._status: dict[str, Any] = {"isRunning": False}

    def _job(self, mode: str) -> tuple[Call, Path] | None:
        """Give the call and its folder, or None while nothing has been learned."""
        work, folder = self._work, Path(os.path.abspath(self._work.store.folder))
        if work.review is not None:
            flags = {} if work.review.classifier else {"table": True, "rois": True}
            # With a table, the flags for its details must be given again too.
            stored = stored_call(work.review.folder).export_flags
            return Call(flags=stored | flags), work.review.folder
        if not (work.classifier.fitted if mode == "classes" else work.fitted):
            return None
        own: dict[str, Any] = {"scribbles": [str(folder / CLASSIFIER_FILE)]}
        if mode != "classes":
            own = {"examples": [str(folder / FINDER_FILE)], "corrections": str(folder)}
            own |= {"table": True, "rois": True}
        is_on_disk = not any(task.member for task in work.store.tasks)
        has_stacks = work.has_seen_a_stack or work.store.has_frames or work.scribbles.has_frames
        own |= {"stack": has_stacks and is_on_disk, "report": not work.has_seen_a_large_image}
        own["overwrite"] = True  # so that it also works after the model has learned more
        flags = {**self._inputs.flags, **{name: value for name, value in own.items() if value}}
        output = folder / ("class-maps" if mode == "classes" else "results")
        return self._inputs._replace(flags=flags), output

    def status(self, mode: str) -> dict[str, Any]:
        job = self._job(mode)
        command = job and shlex.join(job[0].command(job[1]))
        return self._status | {"command": command, "refit": self._refit_command()}

    def _refit_command(self) -> str | None:
        """Spell the call that fits a run's model again, with its corrections as examples too."""
        if (review := self._work.review) is None or not self._work.store.marked_names():
            return None
        call, flag = Call.load(review.folder), "scribbles" if review.classifier else "examples"
        if not (call.preset and (sources := call.flags.get(flag))):
            return None
        if sources[0].lower().endswith(".npz"):  # whose own examples are not known
            if Path(sources[0]).parent != corrections_folder(review.folder):
                return None
            sources = [str(review.corrections)]
        flags = {**call.flags, flag: sources, "overwrite": True}
        return shlex.join(call._replace(flags=flags).command(review.folder))

    def start(self, mode: str, more_flags: Mapping[str, Any]) -> None:
        if (job := self._job(mode)) is None:
            raise ValueError("there is nothing to export yet; let it learn first")
        if not self._status["isRunning"]:
            self._status = {"isRunning": True, "text": "Starting…"}
            self._work.submit(self._export, *job, more_flags)

    def _export(self, call: Call, output: Path, more_flags: Mapping[str, Any]) -> None:
        def show(step: str, done: int, total: int) -> None:
            text = f"{step.capitalize()}: {done:,} of {total:,}"
            self._status = {"isRunning": True, "text": text, "share": done / total}

        keywords = {**call.options, **call.flags, **more_flags, "device": self._work.device}
        try:
            failures = segment_files(call.inputs, output, progress=show, **keywords).failures
            text = f"Written to {output}" + (f", but {len(failures):,} failed:" if failures else "")
            text = "\n".join([text, *failures[:_MAX_FAILURES]])
        except Exception as error:  # the page shows it, whatever library raised it
            text = f"The export failed: {failure_message('', error)}"
        self._status = {"isRunning": False, "text": text}
