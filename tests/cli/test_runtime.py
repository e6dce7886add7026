"""The compilation cache."""

import warnings

import jax
import pytest

from cevjax.cli.runtime import jax_session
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
