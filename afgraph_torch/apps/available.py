"""Which presets can run here. Some need pretrained weights, which may be out of reach."""

from functools import cache

from ..api.model import AFGraph


@cache
def missing_weights(preset: str) -> str | None:
    """Fetch a preset's weights, and return the reason if that fails."""
    try:
        model = AFGraph(preset)
        if model.encoder is not None:
            model.encoder.load()
    except ValueError as error:
        return str(error)
    return None
