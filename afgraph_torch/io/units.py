"""Units of length and of time, in the spellings of OME, ImageJ and instruments."""

import re
import unicodedata

_SI_PREFIXES = {
    "Y": 1e24, "Z": 1e21, "E": 1e18, "P": 1e15, "T": 1e12, "G": 1e9, "M": 1e6, "k": 1e3, "h": 1e2,
    "da": 1e1, "": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12,
    "f": 1e-15, "a": 1e-18, "z": 1e-21, "y": 1e-24,
}  # fmt: skip
_INCH = 0.0254

_METRES = {f"{prefix}m": factor for prefix, factor in _SI_PREFIXES.items()} | {
    "\u00c5": 1e-10, "thou": _INCH / 1000, "pt": _INCH / 72, "li": _INCH / 12, "inch": _INCH,
    "ft": 12 * _INCH, "yd": 36 * _INCH, "mi": 63_360 * _INCH, "ua": 149_597_870_700.0,
    "ly": 9_460_730_472_580_800.0, "pc": 3.085_677_581_491_367e16,
}  # fmt: skip
_SECONDS = {f"{prefix}s": factor for prefix, factor in _SI_PREFIXES.items()}
_SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86_400.0}

_PREFIX_WORDS = {
    "kilo": "k", "": "", "centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p",
}  # fmt: skip
_WORDS = {
    word + ending: prefix + symbol
    for word, prefix in _PREFIX_WORDS.items()
    for symbol, endings in (("m", ("meter", "metre")), ("s", ("second", "sec")))
    for ending in endings
} | {
    "micron": "um", "um": "um", "angstrom": "\u00c5", "\u00e5ngstr\u00f6m": "\u00c5", "in": "inch",
    "inch": "inch", "inche": "inch", "foot": "ft", "feet": "ft", "yard": "yd", "mile": "mi",
    "msec": "ms", "usec": "us", "min": "min", "minute": "min", "hr": "h", "hour": "h", "day": "d",
}  # fmt: skip


def unit_symbol(name: str) -> str:
    """Return one spelling for each unit, such as `um`. An unknown name is returned as it is."""
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), name)  # ImageJ's
    name = unicodedata.normalize("NFKC", name).strip().replace("\u03bc", "u")
    if name in _METRES or name in _SECONDS:
        return name
    return _WORDS.get(name.lower().removesuffix("s"), name)


def metres(unit: str) -> float | None:
    """Return the length of a unit in metres, or None if it is no known length."""
    return _METRES.get(unit_symbol(unit))


def seconds(unit: str) -> float | None:
    """Return the duration of a unit in seconds, or None if it is no known time."""
    return _SECONDS.get(unit_symbol(unit))


def length_ratio(unit: str, target: str) -> float | None:
    """Return how many of `target` make one `unit`, or None if they cannot be compared."""
    if unit_symbol(unit) == unit_symbol(target):
        return 1.0
    one, other = metres(unit), metres(target)
    return float(f"{one / other:.15g}") if one and other else None
