"""What `status` prints."""

from __future__ import annotations

from typing import Any

import numpy as np

from xr_nllrtc._store.format.ledger import read_ledger
from xr_nllrtc._store.storage.location import Location


def read_status(location: Location) -> dict[str, Any]:
    """How far a store is, fit for JSON."""
    if (ledger := read_ledger(location)) is None:
        cause = "was not written by xr-nllrtc" if location.children() else "does not exist"
        raise FileNotFoundError(f"{location} {cause}. Pass the OUT of `xr-nllrtc fill`.")
    append = ledger.unfinished_append()
    finished, manifest = (append or ledger).finished(), ledger.manifest
    missing = [(row, column) for row, column in np.argwhere(~finished).tolist()]
    return {
        "store": str(location),
        "complete": not (missing or append),
        "windows": finished.size,
        "finished": finished.size - len(missing),
        "missing": [ledger.layout.describe(place) for place in missing],
        "shape": list(ledger.layout.shape),
        "dates": ledger.published_dates(),
        "append": append
        and {
            "dates": append.dates,
            "description": f"{append.describe_append()}. Readers do not see it yet. Repeat its command to "
            f"finish it, or {append.how_to_give_up}",
        },
        "variables": list(manifest["source"]["variables"]),
        **{key: manifest[key] for key in ("options", "format_version", "zarr_format", "written_by")},
    }


def print_status(status: dict[str, Any]) -> None:
    done, total, missing = status["finished"], status["windows"], status["missing"]
    state = "complete" if status["complete"] else "incomplete"
    options = ", ".join(f"{name}={value}" for name, value in status["options"].items() if name != "times")
    rows = {
        "Store": status["store"],
        "State": f"{state}, {done:,} of {total:,} windows ({100 * done // total}%)",
        "Cube": "{} x {} px, {} dates: {}".format(
            *status["shape"], status["dates"], ", ".join(status["variables"])
        ),
        "Options": options,
        "Format": "version {format_version} in Zarr v{zarr_format}, begun by xr-nllrtc {written_by}".format(
            **status
        ),
    }
    if status["append"]:
        rows["State"] += " of an append"
        rows["Append"] = status["append"]["description"]
    if missing:
        rows["Missing"] = "; ".join(missing[:5]) + (f"; and {len(missing) - 5:,} more" if missing[5:] else "")
    _print_rows(rows)


def _print_rows(rows: dict[str, str]) -> None:
    width = max(map(len, rows)) + 2
    for name, text in rows.items():
        print(f"{name + ':':<{width}}{text}")
