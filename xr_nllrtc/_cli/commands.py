"""What each command does."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dask

from xr_nllrtc._cli.arguments import STORE_OPTIONS
from xr_nllrtc._cli.inputs import read_arguments, suggest_mask
from xr_nllrtc._cli.reports import print_status, read_status
from xr_nllrtc._compat.commands import read_as_begun
from xr_nllrtc._store.format.ledger import read_ledger
from xr_nllrtc._store.format.manifest import READING
from xr_nllrtc._store.request import prepare
from xr_nllrtc._store.storage.location import locate
from xr_nllrtc._store.writer import write
from xr_nllrtc._summary import brief, summarise


def fill(arguments: Namespace) -> None:
    location = locate(arguments.store)
    ledger = None if arguments.overwrite else read_ledger(location)
    reading = ledger.manifest.get("reading", 1) if ledger else READING
    inputs = read_arguments(arguments) if reading == READING else read_as_begun(arguments, reading)
    cube, mask, options = inputs.cube, inputs.mask, inputs.options
    with _scheduler(arguments.scheduler, arguments.threads):
        if arguments.detect_clouds:
            mask = cube.nllrtc.detect_clouds(
                **{key: options[key] for key in ("nodata", "dims", "bands") if key in options}
            )
        job, request = prepare(
            cube,
            arguments.store,
            mask,
            sources=[Path(arguments.source)],
            quality=arguments.quality,
            progress=not arguments.quiet,
            **{name: getattr(arguments, name) for name in STORE_OPTIONS},
            **options,
        )
        if mask is None:
            suggest_mask(cube)
        if arguments.dry_run:
            print(summarise(job, request))
            return
        if not arguments.quiet:
            print(brief(job), file=sys.stderr)
        with suppress(OSError):  # the run retries a failed read, and writes whatever it can
            job.check(read=True)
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
