"""An inverted residual block (Sandler et al. 2018) as one CPU kernel, for inference.

The block expands its input to six times the channels, filters each of those, and projects them
back. Layer by layer, the expanded maps pass through memory four times. Here a few rows at a time
go through all three layers while they are in the cache.

Channels come in groups of 16, which fill one vector. The inner loops keep the sums of six pixels
in registers. Maps are flat arrays in channels-last order, and a place is an index into one.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...engine.threads import Map
from ...kernels.jit import kernel
from ...kernels.lanes import WIDTH, clip, load, splat, store

_PIXELS_A_STEP = 6
_PIXELS_A_BAND = 240  # of the output
_MIN_ROWS_A_THREAD = 4  # since each thread expands the rows next to its own again


class _Layer(NamedTuple):
    """A convolution's `(G, K, 16)` weights and `(G, 16)` bias, for G groups of output channels.

    K counts the input channels of a 1 x 1 layer, or the taps of a depthwise one. `starts` are the
    groups' first channels; the last group overlaps its neighbour if the channels do not fill it.
    """

    weights: np.ndarray
    bias: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, weights: Tensor, bias: Tensor) -> "_Layer":
        starts = np.minimum(np.arange(0, len(bias), WIDTH), len(bias) - WIDTH)
        channels = torch.from_numpy(starts[:, None] + np.arange(WIDTH))
        grouped = weights.detach().flatten(1)[channels].mT.contiguous()
        return cls(grouped.numpy(), bias.detach()[channels].numpy(), starts)


class HostBlock:
    """A copy of a block's weights, laid out for the kernel. A ReLU6 follows the first two layers.

    Args:
        expand: the first 1 x 1 convolution, or None for a block without one.
    """

    def __init__(self, expand: nn.Conv2d | None, depthwise: nn.Conv2d, project: nn.Conv2d) -> None:
        wide = depthwise.in_channels
        self.size, self.stride = depthwise.kernel_size[0], depthwise.stride[0]
        self.channels = project.out_channels
        nothing = depthwise.weight.new_zeros(wide, 0), depthwise.weight.new_zeros(wide)
        self.expand, self.depthwise, self.project = (
            _Layer.of(*(nothing if conv is None else conv.parameters()))
            for conv in (expand, depthwise, project)
        )

    def __call__(self, maps: Tensor, each: Map, threads: int) -> Tensor:
        """Run the block on `(B, C, H, W)` float32 maps.

        `each` shares the rows among that many threads.
        """
        source = maps.permute(0, 2, 3, 1).contiguous().numpy()
        height, width = (-(-side // self.stride) for side in source.shape[1:3])
        out = np.empty((len(source), height, width, self.channels), np.float32)
        n_parts = max(min(-(-threads // len(source)), height // _MIN_ROWS_A_THREAD), 1)
        bounds = np.linspace(0, height, n_parts + 1).astype(int)
        parts = [(n, *bounds[k : k + 2]) for n in range(len(source)) for k in range(n_parts)]
        list(each(partial(self._fill, source, out), parts))
        return torch.from_numpy(out).permute(0, 3, 1, 2)

    def _fill(self, source: np.ndarray, out: np.ndarray, part: tuple[int, int, int]) -> None:
        image, top, bottom = part
        layers = self.expand, self.depthwise, self.project
        _block(source[image], *layers, self.size, self.stride, out[image], top, bottom)


@kernel
def _block(
    source: np.ndarray,
    expand: _Layer,
    depthwise: _Layer,
    project: _Layer,
    size: int,
    stride: int,
    out: np.ndarray,
    top: int,
    bottom: int,
) -> None:
    """Rows `top` to `bottom` of the `(h, w, D)` output, from an `(H, W, C)` source.

    Each group of expanded channels has a window of rows, with zeros beside them. It slides down
    by one band at a time, and keeps the rows that two bands share.
    """
    (height, width, channels), (_, out_width, out_channels) = source.shape, out.shape
    band_rows, margin = min(-(-_PIXELS_A_BAND // out_width), bottom - top), size // 2
    shared, pitch = size - stride, (width + 2 * margin) * WIDTH
    n_groups, window_rows = len(depthwise.bias), band_rows * stride + shared
    windows = _aligned_zeros(n_groups * window_rows * pitch).reshape(n_groups, -1)
    filtered = _aligned_zeros(band_rows * out_width * n_groups * WIDTH)

    in_window = _grid(window_rows, width, pitch, WIDTH) + margin * WIDTH
    corners = _grid(band_rows, out_width, stride * pitch, stride * WIDTH)
    taps = _grid(size, size, pitch, WIDTH)
    in_filtered = _grid(1, len(corners), 0, n_groups * WIDTH)
    in_out = _grid(1, len(corners), 0, out_channels)

    for row in range(top, bottom, band_rows):
        count, origin = min(band_rows, bottom - row) * out_width, row * stride - margin
        kept = 0 if row == top else shared
        first = min(max(kept, -origin), window_rows)  # the window's new rows that are in the image
        last = max(min(window_rows, height - origin), first)
        pixels = source[origin + first : origin + last].reshape(-1, channels)
        places = in_window[first * width : last * width]
        for group in range(n_groups):
            window = windows[group]
            for place in range(0, kept * pitch, WIDTH):
                store(window, place, load(window, place + band_rows * stride * pitch))
            window[last * pitch :] = 0
            if expand.weights.shape[1]:
                _pointwise(pixels, expand, group, 0.0, 6.0, window, places)
            else:
                for n in range(len(places)):
                    store(window, places[n], load(pixels, n * channels + group * WIDTH))
            target = filtered[group * WIDTH :]
            _depthwise(window, corners[:count], taps, depthwise, group, target, in_filtered)

        result = out.ravel()[row * out_width * out_channels :]
        pixels = filtered.reshape(len(corners), -1)[:count]
        for group, start in enumerate(project.starts):
            _pointwise(pixels, project, group, -np.inf, np.inf, result[start:], in_out)
        if stride == 1 and channels == out_channels:
            residual = source[row:].ravel()
            for place in range(count * channels):
                result[place] += residual[place]


@kernel
def _pointwise(
    pixels: np.ndarray,
    layer: _Layer,
    group: int,
    low: float,
    high: float,
    out: np.ndarray,
    places: np.ndarray,
) -> None:
    """One group of a 1 x 1 convolution of `(n, C)` pixels, clipped and stored at `places`."""
    weights, bias, last = layer.weights[group], load(layer.bias, group * WIDTH), len(pixels) - 1
    lows, highs = splat(np.float32(low)), splat(np.float32(high))
    for first in range(0, len(pixels), _PIXELS_A_STEP):
        p0, p1, p2, p3, p4, p5 = step = _step(first, last)
        s0 = s1 = s2 = s3 = s4 = s5 = splat(np.float32(0))
        for channel in range(pixels.shape[1]):
            weight, c = load(weights, channel * WIDTH), np.uint64(channel)
            s0 += splat(pixels[p0, c]) * weight
            s1 += splat(pixels[p1, c]) * weight
            s2 += splat(pixels[p2, c]) * weight
            s3 += splat(pixels[p3, c]) * weight
            s4 += splat(pixels[p4, c]) * weight
            s5 += splat(pixels[p5, c]) * weight
        _store_step(out, places, step, (s0, s1, s2, s3, s4, s5), bias, lows, highs)


@kernel
def _depthwise(
    window: np.ndarray,
    corners: np.ndarray,
    taps: np.ndarray,
    layer: _Layer,
    group: int,
    out: np.ndarray,
    places: np.ndarray,
) -> None:
    """One group of the filter and its ReLU6. `taps` are offsets from a neighbourhood's corner."""
    weights, bias, last = layer.weights[group], load(layer.bias, group * WIDTH), len(corners) - 1
    lows, highs = splat(np.float32(0)), splat(np.float32(6))
    for first in range(0, len(corners), _PIXELS_A_STEP):
        p0, p1, p2, p3, p4, p5 = step = _step(first, last)
        s0 = s1 = s2 = s3 = s4 = s5 = splat(np.float32(0))
        for number in range(len(taps)):
            weight, tap = load(weights, number * WIDTH), taps[number]
            s0 += load(window, corners[p0] + tap) * weight
            s1 += load(window, corners[p1] + tap) * weight
            s2 += load(window, corners[p2] + tap) * weight
            s3 += load(window, corners[p3] + tap) * weight
            s4 += load(window, corners[p4] + tap) * weight
            s5 += load(window, corners[p5] + tap) * weight
        _store_step(out, places, step, (s0, s1, s2, s3, s4, s5), bias, lows, highs)


@kernel
def _step(first: int, last: int) -> tuple[np.uint64, ...]:
    """Six pixels from `first`. The last step repeats the last pixel to fill them."""
    return (
        np.uint64(first),
        np.uint64(min(first + 1, last)),
        np.uint64(min(first + 2, last)),
        np.uint64(min(first + 3, last)),
        np.uint64(min(first + 4, last)),
        np.uint64(min(first + 5, last)),
    )


@kernel
def _store_step(
    out: np.ndarray,
    places: np.ndarray,
    pixels: tuple[np.uint64, ...],
    sums: tuple[Any, ...],
    bias: Any,
    lows: Any,
    highs: Any,
) -> None:
    """Each pixel's vector of sums, with the bias added and clipped, at the pixel's place."""
    for n in range(_PIXELS_A_STEP):
        store(out, places[pixels[n]], clip(sums[n] + bias, lows, highs))


@kernel
def _grid(rows: int, columns: int, row_step: int, column_step: int) -> np.ndarray:
    places = np.empty(rows * columns, np.int64)
    for y in range(rows):
        for x in range(columns):
            places[y * columns + x] = y * row_step + x * column_step
    return places


@kernel
def _aligned_zeros(count: int) -> np.ndarray:
    """Each vector of them fills one cache line."""
    spare = np.zeros(count + WIDTH, np.float32)
    start = np.int64(spare.ctypes.data) // 4 % WIDTH
    return spare[WIDTH - start : WIDTH - start + count]
