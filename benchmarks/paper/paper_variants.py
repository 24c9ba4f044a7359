"""The rows of the paper's tables: a name, our options, and its PRI, VoI, GCE and BDE."""

_ALONE = {"adjacency": None, "selector": "all", "neighbours": 3}
_BEST = (0.85, 1.63, 0.18, 13.95)


def _polynomial(a: int, b: int) -> dict:
    return {"kernel": "polynomial", "kernel_offset": a, "kernel_degree": b}


def _gaussian(t: float) -> dict:
    return {"kernel": "gaussian", "kernel_width": t}


ABLATIONS = {
    "Table I: selecting affinity nodes": [
        ("SSC-SP", {}, _BEST),
        ("area (GL-graph)", {"selector": "area"}, (0.84, 1.79, 0.19, 15.04)),
        ("k-means", {"selector": "kmeans"}, (0.84, 1.69, 0.19, 14.72)),
        ("SSC-OMP", {"selector": "ssc-omp"}, (0.84, 1.65, 0.19, 14.81)),
        ("affinity propagation", {"selector": "affinity-propagation"}, None),
    ],
    "Table II: kernels": [
        ("linear", {}, (0.85, 1.63, 0.19, 13.95)),
        ("polynomial, a = 0, b = 2", _polynomial(0, 2), (0.85, 1.64, 0.18, 14.70)),
        ("polynomial, a = 0, b = 4", _polynomial(0, 4), (0.84, 1.64, 0.18, 14.88)),
        ("polynomial, a = 1, b = 2", _polynomial(1, 2), (0.84, 1.64, 0.18, 14.92)),
        ("polynomial, a = 1, b = 4", _polynomial(1, 4), (0.85, 1.64, 0.18, 14.57)),
        ("Gaussian, t = 0.1", _gaussian(0.1), (0.84, 1.65, 0.19, 14.90)),
        ("Gaussian, t = 1", _gaussian(1), (0.84, 1.68, 0.19, 14.84)),
        ("Gaussian, t = 10", _gaussian(10), (0.85, 1.63, 0.18, 14.76)),
        ("Gaussian, t = 100", _gaussian(100), _BEST),
    ],
    "Table III: graphs": [
        ("A + KSC", {}, _BEST),
        ("A + l0", {"graph": "l0"}, (0.84, 1.66, 0.19, 14.69)),
        ("A + l1", {"graph": "l1"}, (0.84, 1.67, 0.19, 14.86)),
        ("A + l2", {"graph": "l2"}, (0.84, 1.69, 0.19, 14.62)),
        ("A + LRR", {"graph": "lrr"}, (0.84, 1.64, 0.18, 14.76)),
        ("A", {"graph": None}, (0.84, 1.64, 0.18, 14.73)),
        ("l0", _ALONE | {"graph": "l0"}, (0.83, 2.08, 0.23, 14.96)),
        ("l1", _ALONE | {"graph": "l1"}, (0.80, 2.96, 0.33, 16.08)),
        ("l2", _ALONE | {"graph": "l2"}, (0.80, 3.03, 0.32, 16.33)),
        ("LRR", _ALONE | {"graph": "lrr"}, (0.84, 1.74, 0.20, 15.27)),
        ("KSC", _ALONE, (0.84, 1.74, 0.20, 15.41)),
        ("A (Eq. 7) + KSC", {"adjacency": "reconstruction"}, None),
        ("A + KSC, added", {"fusion": "add"}, None),
        ("A + KSC, plain Tcut", {"pixel_weight": 1e-3, "taper": False}, None),
    ],
}

_SYSTEMS = {
    "AF-graph, linear": {},
    "AF-graph, Gaussian": _gaussian(100),
    "SAS": {"preset": "sas"},
    "l0-graph": {"preset": "l0"},
    "GL-graph": {"preset": "gl"},
    "AASP-graph": {"preset": "aasp"},
    "adjacency alone": {"graph": None},
}
_PUBLISHED = {
    "Table IV (BSD300)": [
        (0.85, 1.63, 0.19, 13.95),
        _BEST,
        (0.83, 1.65, 0.18, 11.29),
        (0.84, 1.99, 0.23, 11.19),
        (0.84, 1.80, 0.19, 10.66),
        (0.84, 1.65, 0.17, 14.64),
        (0.84, 1.64, 0.18, 14.73),
    ],
    "Table VI (MSRC)": [
        (0.83, 1.24, 0.14, 13.33),
        (0.82, 1.23, 0.14, 13.76),
        (0.80, 1.39, None, None),
        (0.82, 1.29, 0.15, 9.36),
    ],
}
SYSTEMS = {
    title: [(*system, scores) for system, scores in zip(_SYSTEMS.items(), rows, strict=False)]
    for title, rows in _PUBLISHED.items()
}

PARAMETERS = {"alpha": (1e-6, 1e-5, 1e-3, 1e-1), "beta": (1e-8, 1e-6, 1e-4, 1e-2)}
