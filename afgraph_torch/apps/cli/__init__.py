"""The `afgraph` command. Each command imports torch only once its arguments are parsed."""

import argparse
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ...version import __version__
from . import benchmark, demo, evaluate, fit, segment, view


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="afgraph", description="Unsupervised image segmentation by AF-graph."
    )
    parser.add_argument("--version", action="version", version=f"afgraph {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (segment, view, evaluate, benchmark, fit, demo):
        name, summary = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 if all went well, 1 if some files failed, 2 if the run could not go on."""
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), _showing_messages():
            warnings.showwarning = _print_warning
            return int(arguments.run(arguments))
    except (ValueError, OSError) as error:
        print(f"afgraph: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("afgraph: interrupted; what was finished is kept", file=sys.stderr)
        return 130


class _Terminal(logging.Handler):
    """Prints the library's messages above any progress bar. Warnings go to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        is_warning = record.levelno >= logging.WARNING
        stream, start = (sys.stderr, "afgraph: ") if is_warning else (sys.stdout, "")
        if stream is not None:  # as it is under pythonw, or if the shell has closed it
            tqdm.write(start + record.getMessage().removeprefix(start), stream)
            stream.flush()


@contextmanager
def _showing_messages() -> Iterator[None]:
    logger, handler = logging.getLogger("afgraph_torch"), _Terminal()
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _print_warning(message: Warning | str, *_where: object, **_more: object) -> None:
    """A warning as a line for people, without the code that it came from."""
    print(f"afgraph: {message}", file=sys.stderr)
