import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import xr_nllrtc

# No test may ask a cloud's instance-metadata service for credentials. Child processes inherit this.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    # GDAL and obstore have no such switch, but they look no further once they have keys.
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    CPL_GCE_CHECK_LOCAL_FILES="NO",
    CPL_MACHINE_IS_GCE="NO",
    NO_GCE_CHECK="true",
)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def sample():
    return xr_nllrtc.load_sample()


@pytest.fixture(scope="session")
def clear_dates():
    """The sample's cloudless dates, as (time, band, y, x) counts."""
    sample = xr_nllrtc.load_sample()
    clear = sample.SCL.isin([4, 5]).mean(("y", "x")) > 0.99
    return sample.drop_vars("SCL").to_dataarray("band").isel(time=clear.values).transpose("time", ...)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scenes, which cannot ship with the project."""
    if not (named := os.environ.get("XR_NLLRTC_DATA")):
        pytest.skip("no real scenes: set XR_NLLRTC_DATA to their folder")
    folder = Path(named)
    assert (folder / "scenes").is_dir(), f"XR_NLLRTC_DATA is {named}, which holds no folder of scenes"
    return folder
