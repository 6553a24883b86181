import os
import platform
import subprocess
import sys

import pytest

COUNT_PAGE_FAULTS = """
import resource
from torch_mccavi.nmr.job.workers.allocator import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        bytearray(1_000_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

plain = faults()
with reusing_memory():
    reusing = faults()
print(plain, reusing, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_memory_is_reused_under_dasks_setting_and_the_setting_comes_back():
    output = subprocess.check_output(
        [sys.executable, "-c", COUNT_PAGE_FAULTS], env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    )
    plain, reusing, restored = map(int, output.split())
    assert reusing < plain / 20
    assert restored > plain / 2


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_many_arrays_freed_together_are_reused_by_default_too():
    script = COUNT_PAGE_FAULTS.replace("bytearray(1_000_000)", "[bytearray(200_000) for _ in range(50)]")
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MALLOC_")}
    plain, reusing, _ = map(
        int, subprocess.check_output([sys.executable, "-c", script], env=environment).split()
    )
    assert reusing < plain / 20
