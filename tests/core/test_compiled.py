"""numba's cache, where it cannot be written and where many jobs share it."""

from pathlib import Path
from unittest import mock

from numba.core import caching

from meanfield_cli.core import compiled


def doubled(x):
    return 2 * x


def test_a_kernel_runs_where_no_folder_can_be_written(monkeypatch):
    refuse = mock.Mock(side_effect=PermissionError)
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled.kernel()(doubled)(3) == 6 and refuse.called


def test_a_kernel_is_compiled_under_a_lock_beside_its_cache():
    with mock.patch.object(compiled, "FileLock", wraps=compiled.FileLock) as lock:
        kernel = compiled.kernel()(doubled)
        assert kernel(3) == kernel(3) == 6
    (call,) = lock.call_args_list
    assert call.args[0].parent == Path(kernel.stats.cache_path)
