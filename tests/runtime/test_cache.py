"""Kernels on disk."""

import os
import subprocess
import sys
import threading
import zipfile

import filelock
import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import cevjax
from cevjax.numerics import elementary
from cevjax.pricing.batch import batch_of
from cevjax.pricing.table import Row
from cevjax.runtime import cache, fingerprint
from cevjax.runtime.kernel import Kernel

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="file modes")


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("CEVJAX_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(fingerprint, "_own_digest", lambda: "source")
    return tmp_path / "cache"


@pytest.fixture
def compiles(folder, forget, monkeypatch, capfd):
    """Whether a new process would compile a small kernel. Its answer must be right, and come in silence."""
    lowered, jit = [], jax.jit
    monkeypatch.setattr(jax, "jit", lambda *given, **named: lowered.append(1) or jit(*given, **named))

    def compiles(size=2):
        forget()
        lowered.clear()
        values = Kernel(elementary.polynomial, (1.0, 2.0))(np.ones(size))
        assert values.tolist() == [3] * size and capfd.readouterr().err == ""
        return bool(lowered)

    return compiles


def test_choice_of_folder(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "theirs")
    monkeypatch.setenv("CEVJAX_CACHE_DIR", "")
    assert cache.cache_folder() is None
    monkeypatch.setenv("CEVJAX_CACHE_DIR", "ours")
    assert str(cache.cache_folder()) == "ours"
    monkeypatch.delenv("CEVJAX_CACHE_DIR")
    assert str(cache.cache_folder()) == "theirs"
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket")
    assert cache.cache_folder() is None
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    assert "cevjax" in str(cache.cache_folder())


def test_a_kernel_compiles_again_only_if_it_may_have_changed(compiles, monkeypatch):
    settings = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(size=3)] == [True, False, True]
    assert jax.config.values == settings
    for owner, name, value in [
        (fingerprint, "_own_digest", lambda: "edited"),
        (fingerprint, "_machine", lambda: "another processor"),
        (type(jax.config), "values", settings | {"jax_numpy_rank_promotion": "warn"}),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            assert compiles(), name
    assert not compiles()


def test_a_kernel_that_another_process_is_compiling_is_loaded_after_the_wait(compiles, folder, monkeypatch):
    compiles()
    (entry,) = folder.iterdir()
    stored, lock = entry.rename(folder / "elsewhere"), filelock.FileLock(f"{entry}-lock", thread_local=False)
    lock.acquire()
    finish = threading.Timer(0.3, lambda: (stored.rename(entry), lock.release()))
    finish.start()
    assert not compiles()
    finish.join()

    entry.unlink()
    monkeypatch.setattr(cache, "_PATIENCE", 0.1)
    with filelock.FileLock(f"{entry}-lock"):
        assert compiles()


def test_an_empty_name_turns_it_off(compiles, folder, monkeypatch):
    monkeypatch.setenv("CEVJAX_CACHE_DIR", "")
    assert compiles() and compiles() and not folder.exists()


def test_a_damaged_or_misplaced_entry_is_replaced(compiles, folder):
    compiles(size=3)
    (other,) = folder.iterdir()
    compiles()
    (entry,) = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], other.read_bytes()):
        entry.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]


def test_an_unusable_folder_is_survived(compiles, folder):
    folder.touch()
    assert compiles() and compiles()


@posix_only
def test_what_others_can_write_is_not_loaded(compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    for mode in (0o777, 0o770):
        folder.chmod(mode)
        assert compiles() and compiles()


def test_the_least_recently_used_go_when_it_is_full(compiles, folder, monkeypatch):
    compiles(size=2), compiles(size=3)
    for entry in folder.iterdir():
        os.utime(entry, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.25 * sum(entry.stat().st_size for entry in folder.iterdir()))
    (folder / "notes.txt").write_text("the user's own" * 10**5)
    assert [compiles(size) for size in (2, 4, 2, 4, 3)] == [False, True, False, False, True]
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()


def test_enable_cache_serves_jit_too_and_spoils_no_kernel(compiles, monkeypatch, tmp_path):
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    earlier, chosen = {name: jax.config.values[name] for name in names}, tmp_path / "chosen"
    monkeypatch.setattr(cache, "_chosen", None)
    try:
        assert cevjax.enable_cache(chosen) == str(chosen)
        jax.jit(lambda x: 7 * x)(1.0)
        assert list(chosen.glob("jit__lambda*"))
        for _ in range(2):  # the second time, JAX's cache holds the same program
            assert [compiles(), compiles()] == [True, False]
            (entry,) = chosen.glob("*.kernel")
            entry.unlink()
    finally:
        for name, value in earlier.items():
            jax.config.update(name, value)
        reset_cache()


def test_every_stage_has_its_own_name_and_users_code_has_none(folder):
    class Own(cevjax.CEV):
        pass

    def name(model):
        return fingerprint.fingerprint(batch_of(cevjax.Option(1, 1), model).layout)

    methods = [
        cevjax.BoundaryIntegral(),
        cevjax.FixedGrid(),
        cevjax.DCSL(),
        cevjax.DCSL(h=0.04),
        cevjax.DCU(),
    ]
    stages = [stage for method in methods for stage in (*method.stages(), method.refined())]
    names = set(map(fingerprint.fingerprint, stages))
    assert None not in names and len(names) == len(set(stages))
    assert name(cevjax.CEV(1, 0.2, 0, 0)) == name(cevjax.CEV(2, 0.3, 0, 0)) is not None
    assert name(Own(1, 0.2, 0, 0)) is None and name(cevjax.LocalVolatility(1, lambda t, s: 0.2, 0)) is None


def test_equal_settings_share_a_name():
    assert fingerprint.fingerprint((Row.DELTA,)) == fingerprint.fingerprint((int(Row.DELTA),)) is not None


def test_the_digest_reads_a_zipped_package_and_distrusts_a_later_edit(tmp_path):
    def digest(source, imported_at=np.inf):
        with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
            archive.writestr("package/inner/module.py", source)
        return fingerprint.source_digest(zipfile.Path(tmp_path / "package.zip", "package/"), imported_at)

    assert digest("x = 1") == digest("x = 1") != digest("x = 2")
    assert digest("x = 1", imported_at=0) is None


def test_an_import_writes_nothing_and_a_second_process_compiles_nothing(folder):
    code = f"""if True:
        import os, jax, numpy as np, cevjax
        from cevjax.runtime import cache, kernel
        price, is_second = cevjax.price, os.path.exists({str(folder)!r})
        if is_second:
            cache.is_writable = None  # which is asked before any compilation
        by_lapack = kernel.Kernel(jax.lax.linalg.cholesky)(4 * np.eye(2))
        print(is_second, price(cevjax.Option(110, 0), cevjax.CEV(100, 0.2, 0, 0.05)), by_lapack.item(0))
    """
    outputs = [subprocess.check_output([sys.executable, "-c", code], text=True).split() for _ in range(2)]
    assert outputs == [["False", "10.0", "2.0"], ["True", "10.0", "2.0"]]
