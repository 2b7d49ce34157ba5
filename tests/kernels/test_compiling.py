import numba
import pytest
from support import random_walk

import torch_oem as oem
from torch_oem.kernels import compiling, cycle


def test_only_the_slow_compilation_is_announced(caplog):
    caplog.set_level("INFO", "torch_oem")
    for name, notices in [("helper", 0), (cycle.advance.__name__, 1)]:

        def function():
            return 1

        function.__name__ = name
        numba.njit(pipeline_class=compiling._ShortLoops)(function)()
        assert caplog.text.count("Compiling") == notices


def doubling():
    def double(x):
        return 2 * x

    return compiling.entry(double)


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_compiled_again_and_mended(damaged, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    doubling()(1.0)
    (file,) = tmp_path.rglob(damaged)
    file.write_bytes(b"")
    again, mended = doubling(), doubling()
    assert (again(2.0), mended(3.0)) == (4, 6)
    assert not again.stats.cache_hits and mended.stats.cache_hits


@pytest.mark.parametrize("step", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile._open_for_write"])
def test_a_cache_that_cannot_be_written_is_done_without(step, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("read-only file system")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(f"numba.core.caching.{step}", refuse)
    assert doubling()(2.0) == 4 and not list(tmp_path.rglob("*.nbi"))


def test_numbas_own_switch_turns_the_kernels_off(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert oem.fit(random_walk(), [1.0, 3.0, 2.0], method="online").engine == "eager"
