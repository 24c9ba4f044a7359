"""What a run has to say. It goes to the `logging` module, which the command shows."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..wording import counted

log = logging.getLogger("afgraph_torch.runs")


@dataclass
class Report:
    """One process's messages so far.

    Attributes:
        failures: the inputs that failed, and `lacking` the exports that did.
    """

    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)

    def note(self, text: str, is_warning: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            log.log(logging.WARNING if is_warning else logging.INFO, text)

    def mention(self, paths: Sequence[str], what: str) -> None:
        """Say one thing of several files."""
        if paths := list(dict.fromkeys(paths)):
            others = " and others" if len(paths) > 1 else ""
            self.note(f"{counted(len(paths), 'file')} {what}: {paths[0]}{others}")

    def fail(self, message: str) -> None:
        self.failures.append(message)
        log.warning("failed: %s", message)

    def lack(self, what: str, message: str) -> None:
        self.lacking.append(f"no {what}: {message}")
        log.warning(self.lacking[-1])
