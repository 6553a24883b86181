import errno
import os

import numba
import pytest

from torch_mccavi.nmr.model.compiled.jit import kernel


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES, errno.EROFS])
def test_a_cache_that_cannot_be_written_costs_only_the_compiling(tmp_path, monkeypatch, code):
    attempts = []

    def refuse(*_):
        attempts.append(code)
        raise OSError(code, os.strerror(code))

    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", refuse)
    assert kernel(double)(21) == 42 and attempts
