import importlib.util
import sys
import types
from pathlib import Path

import numba
import pytest

import afgraph_torch as af
from afgraph_torch.kernels import jit, regions

SOURCE = """
from afgraph_torch.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def module(tmp_path):
    """Imports a file with a kernel afresh, as a new process would."""
    (tmp_path / "source").mkdir()
    (path := tmp_path / "source" / "doubling.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("afgraph_torch.kernels", path)
        spec.loader.exec_module(loaded := importlib.util.module_from_spec(spec))
        return loaded

    return load


def test_kernels_are_kept_outside_the_package_by_version():
    folder = Path(regions.singletons.stats.cache_path)
    assert af.__version__ in folder.parts
    assert Path(af.__file__).parent not in folder.parents


def test_other_numba_code_keeps_its_own_folder():
    assert af.__version__ not in Path(numba.njit(cache=True)(lambda: 0).stats.cache_path).parts


def test_a_kernel_is_compiled_once(module, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "kept"))
    for hits in (0, 1):
        double = module().double
        assert double(4) == 8
        assert sum(double.stats.cache_hits.values()) == hits
    assert [path.parts[len(tmp_path.parts)] for path in tmp_path.rglob("*.nbi")] == ["kept"]


def test_kernels_compile_and_say_so_where_nothing_can_be_kept(
    module, tmp_path, monkeypatch, caplog
):
    (tmp_path / "a file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "a file"))
    monkeypatch.setattr(jit._notice, "given", False)
    monkeypatch.setattr(jit._notice, "cached", True)
    assert module().double(4) == 8
    assert "NUMBA_CACHE_DIR" in caplog.text
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize("line", ["from factors import FACTOR", "import factors"])
def test_a_changed_constant_compiles_the_kernel_anew(line, module, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "kept"))
    monkeypatch.setitem(sys.modules, "factors", factors := types.ModuleType("factors"))
    name = "FACTOR" if "FACTOR" in line else "factors.FACTOR"
    (tmp_path / "source/doubling.py").write_text(line + SOURCE.replace("2", name))
    for factors.FACTOR in (2, 3):
        assert module().double(4) == 4 * factors.FACTOR


def test_kernels_work_without_a_cache_if_numba_has_changed_its_private_classes(module, monkeypatch):
    monkeypatch.setattr(jit._notice, "cached", True)
    monkeypatch.setitem(sys.modules, "afgraph_torch.kernels.store", None)
    assert module().double(4) == 8
    assert not jit._notice.cached
