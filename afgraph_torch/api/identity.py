"""Telling one model from another, so that stored results are not continued by a different one."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..engine.digests import digest_of, name_of
from ..presets import Options
from .model import AFGraph


def plain_options(options: Options) -> dict[str, Any]:
    """Return the options as JSON can hold them. A user's own stage is its name and a hash."""

    def plain(value: Any) -> Any:
        if callable(value):
            return f"{name_of(value)} {digest_of(value)}"
        if isinstance(value, Mapping):
            return f"state_dict {digest_of(list(value.values()))}"
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return {name: plain(value) for name, value in _chosen(options).items()}


def _chosen(options: Options) -> dict[str, Any]:
    """List the options that a user can give."""
    return {each.name: getattr(options, each.name) for each in fields(Options)}


def custom_parts(model: AFGraph) -> str | None:
    """Hash the model's stages and weights, if they are not those that its options would give."""
    own, usual = (
        digest_of([getattr(x.adjacency, "model", x.adjacency), x.selector, x.graph])
        for x in (model, AFGraph(model.preset, **_chosen(model.options)))
    )
    return None if own == usual else own
