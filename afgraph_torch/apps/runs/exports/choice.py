"""The exports that a command asks for. Each can be added to a finished run."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ....api.model import engine_for
from ....io import raster
from ....io.label_format import MAX_CLASSES
from ....regions.classes.model import SegmentClasses, fitted_kind
from ..journal import CLASSES_FILE, PROPOSALS_FILE, Record
from ..ranks import Ranks
from ..shards import in_archive_order, share_of
from ..side_files import proposals_file
from ..streaming import Runner
from .class_maps import Classifier
from .coco import write_coco, write_proposals
from .cuts import Cut
from .measuring import Measurer
from .scales import GivenSize
from .table import write_table
from .tracks import write_tracks


@dataclass(frozen=True)
class Exports:
    """The flags of `afgraph segment` that are served from the finished labels and the journal."""

    classes: SegmentClasses | None
    coco: bool
    polygons: bool = False
    simplify: float = 0
    table: bool = False
    pixel_size: GivenSize | None = None
    proposals: bool = False
    tracks: bool = False

    @property
    def needing_whole_maps(self) -> list[str]:
        return ["--classes"] * (self.classes is not None) + ["--coco"] * self.coco

    @property
    def flags(self) -> list[str]:
        others = {"--polygons": self.polygons, "--table": self.table, "--proposals": self.proposals}
        return self.needing_whole_maps + [flag for flag in others if others[flag]]

    @classmethod
    def of(
        cls, classes: int | Path | None, coco: bool, runner: Runner, counts: Sequence[int]
    ) -> "Exports":
        """`classes` is how many to find, or a file of them. It is checked before the long work."""
        if classes is None:
            return cls(None, coco)
        model = runner.model
        method = {
            "preset": model.preset,
            "n_segments": counts[0] if counts else None,
            **vars(model.options),
        }
        if isinstance(classes, Path):
            module = SegmentClasses.load(classes, **method)
            fitted_kind(module)
        else:
            module = SegmentClasses(classes, **method)
        if module.n_classes > MAX_CLASSES:
            raise ValueError(f"a PNG's palette holds at most {MAX_CLASSES} classes")
        return cls(module, coco)

    def write(
        self,
        folder: Path,
        records: Sequence[Record],
        cuts: Sequence[str],
        runner: Runner,
        ranks: Ranks,
    ) -> int:
        """For every image that the folder has labels of. Returns how many failed.

        Args:
            cuts: the folder under `labels/` of each k.
        """
        records = [record for record in records if not record["error"]]
        failures: list[str] = []
        every = [Cut.of(record, cut, folder) for cut in cuts for record in records]
        huge = [x["input"] for x in records if x["height"] * x["width"] > raster.MAX_PIXELS]
        if huge and self.needing_whole_maps:
            raise ValueError(
                f"{' and '.join(self.needing_whole_maps)} cannot be done by windows, and "
                f"{huge[0]} is over {raster.MAX_PIXELS:,} pixels; use --polygons, or --level"
            )
        with_classes, engine = self.classes is not None, engine_for(runner.model)

        def on_every_cut(step: Callable[[Cut], str | None], title: str) -> None:
            share = share_of(in_archive_order(every), ranks.rank, ranks.size)
            own = list(filter(None, engine.map(step, share)))
            failures.extend(f"no {title}: {each}" for part in ranks.gather(own) for each in part)

        if self.classes is not None and records:
            found = Classifier(folder, runner, ranks).run(self.classes, every)
            failures += [f"no classes: {each}" for each in found]
        measurer = None
        if self.table:
            measurer = Measurer(folder, runner.model.options.highest_band, self.pixel_size)
            on_every_cut(measurer.measure, "measurements")
            for cut in cuts:
                ranks.decide(partial(write_table, measurer, records, cut, with_classes))
                if self.tracks:
                    ranks.decide(partial(write_tracks, measurer, records, cut, with_classes))
        if self.polygons:
            from .polygons import write_polygons

            on_every_cut(
                lambda cut: write_polygons(folder, cut, with_classes, self.simplify, measurer),
                "polygons",
            )
        if self.proposals:
            lacking = [x["input"] for x in records if proposals_file(x["name"]) not in x["files"]]
            failures += [f"no proposals: {path}: name it as an input again" for path in lacking]
            ranks.decide(partial(write_proposals, folder, records, engine))
        for message in failures if ranks.leads else ():
            print(f"afgraph: {message}", file=sys.stderr)
        for cut in cuts if self.coco else ():
            names = runner.finder.class_names if runner.finder else ["segment"]
            if self.classes is not None:
                names = [f"class {n}" for n in range(len(self.classes.centres))]
            ranks.decide(partial(write_coco, folder, records, cut, names, with_classes, engine))
        return len(failures)

    def left_stale(self, folder: Path) -> list[str]:
        """The flags whose results are in the folder, but that were not given this time."""
        stale = {
            "--classes": self.classes is None and (folder / CLASSES_FILE).exists(),
            "--coco": not self.coco and any(folder.glob("coco*.json")),
            "--polygons": not self.polygons and (folder / "polygons").exists(),
            "--proposals": not self.proposals and (folder / PROPOSALS_FILE).exists(),
            "--table": not self.table and any(folder.glob("regions*.csv")),
            "--table and --link": not self.tracks and any(folder.glob("tracks*.csv")),
        }
        return [flag for flag in stale if stale[flag]]
