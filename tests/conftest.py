import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
# A shell's background job ignores Ctrl-C, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Tests neither read nor fill the user's cache of patterns."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MCCAVI_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference data sets, which are not part of the repository."""
    folder = os.environ.get("MCCAVI_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MCCAVI_DATA does not name the folder of reference data")
    return Path(folder)
