"""The compilation cache."""

import warnings
import zipfile

import jax
import numpy as np
import pytest

import cevjax
from cevjax.cli.runtime import jax_session
from cevjax.pricing.batch import batch_of
from cevjax.runtime import programs
from cevjax.runtime.cache import cache_folder


def compile_afresh():
    def doubled(x):
        return 2 * x

    with warnings.catch_warnings(action="error"), jax_session():
        return jax.jit(doubled)(1.5).item()


def test_choice_of_folder(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "theirs")
    assert cache_folder() is None
    monkeypatch.setenv("CEVJAX_CACHE_DIR", "ours")
    assert cache_folder() == "ours"
    monkeypatch.delenv("CEVJAX_CACHE_DIR")
    assert cache_folder() == "theirs"
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert "cevjax" in cache_folder()


def test_a_corrupt_entry_is_replaced_without_noise(monkeypatch, tmp_path, capfd):
    monkeypatch.setenv("CEVJAX_CACHE_DIR", str(tmp_path))
    compile_afresh()
    (entry,) = tmp_path.glob("jit_doubled-*")
    entry.write_bytes(b"damaged")
    assert compile_afresh() == 3
    assert len(entry.read_bytes()) > 100
    written = entry.stat().st_mtime_ns
    assert compile_afresh() == 3
    assert entry.stat().st_mtime_ns == written
    assert capfd.readouterr().err == ""


def test_an_unusable_folder_is_survived(monkeypatch, tmp_path, capfd):
    (tmp_path / "file").touch()
    monkeypatch.setenv("CEVJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert compile_afresh() == 3
    assert capfd.readouterr().err == ""


def test_settings_are_restored_and_other_warnings_get_through(monkeypatch, tmp_path):
    monkeypatch.setenv("CEVJAX_CACHE_DIR", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    with pytest.warns(UserWarning, match="other"), jax_session():
        warnings.warn("other", stacklevel=1)
    assert jax.config.jax_compilation_cache_dir == before


def test_a_program_is_traced_again_only_if_it_may_have_changed(monkeypatch, tmp_path):
    monkeypatch.setattr(programs, "_own_digest", lambda: "source")

    def is_traced(*identity, size=2):
        traces, ones = [], np.ones(size)
        doubled = programs.stored(lambda x: traces.append(1) or 2 * x, identity, (ones,), tmp_path)
        assert doubled(ones).tolist() == [2] * size
        return bool(traces)

    assert [is_traced(), is_traced()] == [True, False]
    assert is_traced(size=3) and all(map(is_traced, cevjax.BoundaryIntegral().stages()))
    assert is_traced(cevjax.BoundaryIntegral().refined())
    users_own = batch_of(cevjax.Option(1, 1), cevjax.LocalVolatility(1, lambda t, s: 0.2, 0)).layout
    assert is_traced(users_own) and is_traced(users_own)
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert [is_traced(), is_traced()] == [True, False]
    with monkeypatch.context() as patch:
        patch.setattr(type(jax.config), "values", jax.config.values | {"jax_numpy_rank_promotion": "warn"})
        assert is_traced()
    monkeypatch.setattr(programs, "_own_digest", lambda: "edited")
    assert is_traced()


def test_the_digest_reads_a_zipped_package_and_distrusts_a_later_edit(tmp_path):
    def digest(source, imported_at=np.inf):
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            archive.writestr("package/inner/module.py", source)
        return programs.source_digest(zipfile.Path(tmp_path / "package.zip", "package/"), imported_at)

    assert digest("x = 1") == digest("x = 1") != digest("x = 2")
    assert digest("x = 1", imported_at=0) is None
