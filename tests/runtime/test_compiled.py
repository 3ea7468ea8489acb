import numpy as np
import pytest
import scipy

from tests import made
from tests.process import in_new_process
from xfrk._runtime import compiled


def fingerprint(path):
    compiled._source.cache_clear()
    compiled._fingerprint.cache_clear()
    return compiled._fingerprint(path)


def test_the_cache_is_keyed_on_all_that_a_kernel_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "_PACKAGE", tmp_path)
    (tmp_path / "algebra").mkdir()
    (kernel := tmp_path / "kernel.py").write_text("from xfrk.algebra import (\n    fronts,\n)\n")
    (tmp_path / "algebra/fronts.py").write_text("from xfrk.algebra.blas import gemm\n")
    (tmp_path / "algebra/blas.py").write_text("gemm = 1\n")
    before = fingerprint(kernel)
    (tmp_path / "unrelated.py").write_text("")
    assert fingerprint(kernel) == before
    (tmp_path / "algebra/blas.py").write_text("gemm = 2\n")
    changed = fingerprint(kernel)
    monkeypatch.setattr(scipy, "__version__", "99")
    assert len({before, changed, fingerprint(kernel)}) == 3


@pytest.mark.parametrize(("is_wide", "bits"), [(True, 64), (False, 32)])
def test_the_width_of_integers_is_that_of_scipys_build(is_wide, bits, monkeypatch):
    build = {"Build Dependencies": {"blas": {"cython blas ilp64": is_wide}}}
    monkeypatch.setattr(scipy, "show_config", lambda mode: build)
    assert compiled.blas_integer_bits() == bits


def small_prediction():
    ds = made.points(60)
    model = ds.frk.fit("z", basis=ds.frk.basis([10, 70]))
    return model.predict(ds.isel(p=slice(3))).to_array().values.ravel().tolist()


@pytest.mark.slow
def test_the_kernels_run_as_plain_python():
    code = f"from {__name__} import small_prediction; print(*small_prediction())"
    plain = in_new_process(code, NUMBA_DISABLE_JIT="1")
    np.testing.assert_allclose(np.array(plain.split(), float), small_prediction(), rtol=1e-5)
