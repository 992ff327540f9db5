"""What each command does."""

from __future__ import annotations

import json
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xr_nllrtc._cli.arguments import FILL_OPTIONS, STORE_OPTIONS
from xr_nllrtc._cli.reports import print_forecast, print_status, read_status
from xr_nllrtc._cube.quality import find_scheme
from xr_nllrtc._job import plan_job
from xr_nllrtc._readers import open_input
from xr_nllrtc._store.forecast import forecast
from xr_nllrtc._store.location import locate
from xr_nllrtc._store.request import Request
from xr_nllrtc._store.writer import write


def fill(arguments: Namespace) -> None:
    flags = vars(arguments)
    options = dict(arguments.option) | {name: flags[name] for name in FILL_OPTIONS if flags[name] is not None}
    location = locate(arguments.store)
    cube = open_input(arguments.source)
    with _scheduler(arguments.scheduler, arguments.threads):
        mask = _mask(cube, arguments, options)
        job = plan_job(cube, mask, quality=arguments.quality, **options)
        request = Request(
            location,
            given=set(options),
            sources=[mask, Path(arguments.source)],
            progress=not arguments.quiet,
            **{name: flags[name] for name in STORE_OPTIONS},
        )
        if arguments.dry_run:
            print_forecast(forecast(job, request))
            return
        write(job, request)
    if not arguments.quiet:
        print_status(read_status(location))


def status(arguments: Namespace) -> None:
    found = read_status(locate(arguments.store))
    if arguments.json:
        print(json.dumps(found, indent=2))
    else:
        print_status(found)


def demo(arguments: Namespace) -> None:
    from xr_nllrtc._demo import run_demo

    run_demo(arguments.folder)


def _mask(cube: xr.Dataset, arguments: Namespace, options: dict[str, Any]) -> Any:
    name = arguments.mask
    if arguments.detect_clouds:
        return cube.nllrtc.detect_clouds(
            **{key: options[key] for key in ("nodata", "dims", "bands") if key in options}
        )
    if name is None:
        if offered := next((layer for layer in cube.data_vars if find_scheme(layer)), None):
            warnings.warn(
                f"Only nodata is filled. To fill the clouds too, add --mask {offered}.", stacklevel=1
            )
        return None
    if name in cube.variables or not ("/" in name or "*" in name or Path(name).exists()):
        return name
    layers = [layer for layer in open_input(name).data_vars.values() if layer.ndim > 1]
    if len(layers) != 1:
        raise ValueError(
            f"{name} holds {len(layers)} images, {[layer.name for layer in layers]}. A mask file holds one."
        )
    return layers[0]


@contextmanager
def _scheduler(address: str | None, threads: int | None) -> Iterator[None]:
    if address is None:
        with dask.config.set({"num_workers": threads} if threads else {}):
            yield
        return
    from distributed import Client

    is_file = address.endswith(".json")
    if is_file and not Path(address).is_file():  # the client would wait for it
        raise FileNotFoundError(f"There is no scheduler file {address}. Start the scheduler first.")
    try:
        client = Client(**{"scheduler_file" if is_file else "address": address})
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No dask scheduler answers at {address} ({error}). Pass an address such as tcp://HOST:8786."
        ) from error
    with client:
        yield
