"""What the kernels leave alone, and what they do without."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import xr_nllrtc
from xr_nllrtc._kernels.process import single_blas_thread


@pytest.mark.skipif(platform.system() == "Darwin", reason="the threads of Accelerate cannot be limited")
def test_one_blas_thread_inside_and_the_users_setting_after():
    program = """
import time
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from xr_nllrtc import load_sample
from xr_nllrtc._kernels.linear import LinearKernel

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def watched(*arguments, pieces=LinearKernel.pieces):
    time.sleep(0.05 * len(started))  # the first task in is not the last one out
    inside.append(threads())
    return pieces(*arguments)

def fill(task):
    started.append(task)
    sample.nllrtc.fill(mask="SCL", method="linear")

before, inside, started, sample, LinearKernel.pieces = threads(), [], [], load_sample(), watched
with ThreadPoolExecutor(3) as pool:
    list(pool.map(fill, range(4)))
    assert inside == [{1}] * 4, inside
    assert threads() == before, threads()
"""
    subprocess.run(
        [sys.executable, "-c", program], env={**os.environ, "OPENBLAS_NUM_THREADS": "2"}, check=True
    )


def test_a_fill_starts_no_thread_after_the_first(monkeypatch):
    with single_blas_thread():
        pass
    monkeypatch.setattr("threading.Thread.start", lambda thread: pytest.fail(f"{thread} was started"))
    with single_blas_thread():
        pass


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc reads dask's setting")
def test_a_task_reuses_freed_memory_and_a_worker_gets_its_setting_back():
    program = """
from resource import RUSAGE_SELF, getrusage
from xr_nllrtc import load_sample
from xr_nllrtc._kernels.linear import LinearKernel

def page_faults():
    start = getrusage(RUSAGE_SELF).ru_minflt
    for _ in range(40):
        [bytearray(b"x") * 1_500_000 for _ in range(16)]  # more than any hole in the heap can hold
    return getrusage(RUSAGE_SELF).ru_minflt - start

def watched(*arguments, pieces=LinearKernel.pieces):
    inside.append(page_faults())
    return pieces(*arguments)

inside, LinearKernel.pieces = [], watched
load_sample().isel(y=slice(32), x=slice(32)).nllrtc.fill(mask="SCL", method="linear")
assert 10 * inside[0] < page_faults(), inside
"""
    subprocess.run(
        [sys.executable, "-c", program], env={**os.environ, "MALLOC_TRIM_THRESHOLD_": "65536"}, check=True
    )


@pytest.mark.skipif(not hasattr(numba.config, "CACHE_LOCATOR_CLASSES"), reason="needs a newer Numba")
def test_fill_works_when_numba_has_nowhere_to_cache():
    # Permissions do not bind root, so Numba is given only a locator that applies to no file here.
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "ZipCacheLocator"}
    program = """
import xr_nllrtc
from xr_nllrtc._kernels import temporal
assert temporal.bracket.stats.cache_path is None
assert int(xr_nllrtc.load_sample().nllrtc.fill(mask="SCL", method="linear").B04.min()) > 0
"""
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)


def test_the_cache_is_used_until_a_constant_in_another_file_changes(tmp_path):
    package = tmp_path / "xr_nllrtc"
    shutil.copytree(Path(xr_nllrtc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    program = """
from xr_nllrtc._kernels.fast.groups import closeness
print(closeness(0.0), sum(closeness.stats.cache_hits.values()))
"""

    def run():
        command = [sys.executable, "-c", program]
        value, hits = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout.split()
        return float(value), int(hits)

    first, _ = run()
    assert run() == (first, 1)
    with (package / "_kernels" / "fast" / "tuned.py").open("a") as file:
        file.write("SOFTNESS = 0.5\n")
    assert run() == (8, 0)


def test_import_loads_nothing_heavy():
    program = """
import sys, xarray
before = set(sys.modules)
import xr_nllrtc
heavy = {"numba", "zarr", "distributed", "rioxarray", "matplotlib", "scipy"} & (set(sys.modules) - before)
assert not heavy, heavy
"""
    subprocess.run([sys.executable, "-c", program], check=True)
