"""The command line's flags."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from xr_nllrtc._cli import values
from xr_nllrtc._release import __version__

PROGRAM = "xr-nllrtc"
FILL_OPTIONS = (
    "method",
    "missed_clouds",
    "times",
    "search_radius",
    "nodata",
    "valid_range",
    "max_gap",
    "dims",
    "bands",
    "block_size",
    "memory_budget",
)
STORE_OPTIONS = (
    "zarr_format",
    "chunks",
    "shards",
    "region",
    "part",
    "overwrite",
    "append",
    "retries",
    "scratch",
)
READ_OPTIONS = (
    "pattern",
    "exclude",
    "band_dates",
    "group",
    "crs",
    "resolution",
    "bbox",
    "harmonise",
    "patch_url",
    "skip_unreadable",
)

_NUMBER = re.compile(r"-?(\d|\.\d|inf).*")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break an old script

    def error(self, message: str) -> NoReturn:
        if re.match(r"unrecognized arguments: [^-].*\.\w+", message):
            message = f"{message[:200]}. Put a glob in double quotes, so that the shell does not expand it"
        self.exit(2, f"{PROGRAM}: error: {message}. See {self.prog} --help.\n")


def parse_arguments(argv: Sequence[str]) -> argparse.Namespace:
    return make_parser().parse_args(_with_numbers_attached(list(argv)))


def _with_numbers_attached(words: list[str]) -> list[str]:
    """Argparse takes -10,35,5,45 and -3.4e38 for flags. A box may also come as four words."""
    attached = []
    while words:
        word = words.pop(0)
        if word == "--bbox" and len(words) > 3 and all(map(_NUMBER.fullmatch, words[:4])):
            words[:4] = [" ".join(words[:4])]
        if word in ("--bbox", "--nodata", "--valid-range", "--times") and words and _NUMBER.match(words[0]):
            word += f"={words.pop(0)}"
        attached.append(word)
    return attached


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="Fill clouds and stripes in image cubes.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")
        added.add_argument("--traceback", action="store_true", help="show an error's whole traceback")
        return added

    fill = command("fill", "fill a cube into a Zarr store; the same command resumes")
    fill.add_argument(
        "source",
        metavar="IN",
        help="Zarr, NetCDF, a folder or quoted glob of GeoTIFFs, or a saved STAC search",
    )
    fill.add_argument("store", metavar="OUT", help="path or URL of the Zarr store to write")
    for add_group in (
        _add_what_to_fill,
        _add_how_to_read,
        _add_how_to_fill,
        _add_what_to_write,
        _add_how_to_run,
    ):
        add_group(fill)
    status = command("status", "say how far a store is")
    status.add_argument("store", metavar="OUT", help="the store's path or URL")
    status.add_argument("--json", action="store_true", help="print JSON, for scripts")
    demo = command("demo", "fill the bundled sample, and write a store and a picture")
    demo.add_argument("folder", metavar="FOLDER", nargs="?", type=Path, default=Path("xr-nllrtc-demo"))
    return parser


def _add_what_to_fill(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to fill")
    add, masks = group.add_argument, group.add_mutually_exclusive_group()
    masks.add_argument(
        "--mask",
        action="append",
        metavar="LAYER",
        help="a quality layer such as SCL, or its file or glob. To say what is bad, add :classes=2,3 or "
        ":good=0,1 or :bits=1,3 or :above=50 or :below=0.6, and :dilation=4. It can be repeated",
    )
    masks.add_argument("--detect-clouds", action="store_true", help="find clouds without a quality band")
    add(
        "--nodata",
        type=values.nodata,
        action="append",
        metavar="VALUES",
        help="0, or 254,255, or 249-255, or B02=0,B03=-1; default: from the metadata",
    )
    add(
        "--valid-range",
        type=values.valid_range,
        action="append",
        metavar="LOW,HIGH",
        help="values outside it are gaps: 0,100, or NDVI=-2000,10000; default: from the metadata",
    )
    add("--bands", type=values.names, metavar="A,B", help="the bands to fill")
    add("--dims", type=values.pairs(str, "time=t"), metavar="ROLE=NAME", help="names of y, x, time or band")


def _add_how_to_read(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to read IN").add_argument
    add("--pattern", metavar="GLOB", help='where names hold date and band: "*_{date:%%Y%%j}_{band}.tif"')
    add(
        "--exclude",
        action="append",
        metavar="GLOB",
        help="leave out these files, folders or STAC items, or a day such as 2020-01-31. It can be repeated",
    )
    add("--band-dates", metavar="DATES", help="the dates of a file's bands: 2020-01-01/16D, or a text file")
    add("--group", metavar="NAME", help="the group of a NetCDF file or Zarr store")
    add("--crs", metavar="CRS", help="the result's CRS, such as EPSG:3035; default: the images' own")
    add("--resolution", type=values.length, metavar="SIZE", help="the result's pixel, in the CRS's units")
    add(
        "--bbox", type=values.box, metavar="W,S,E,N", help="only this area, in degrees or in the result's CRS"
    )
    add("--harmonise", "--harmonize", action="store_true", help="take off Sentinel-2's offset of 1000")
    add(
        "--patch-url",
        type=values.function,
        metavar="MODULE:FUNCTION",
        help="signs each asset's address as it is read, such as planetary_computer:sign",
    )
    add(
        "--skip-unreadable",
        action="append",
        nargs="?",
        const=True,
        metavar="GLOB",
        help="take what cannot be read of these files or items, or of any damaged file, for a gap",
    )


def _add_how_to_fill(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to fill").add_argument
    add("--times", metavar="STEP", help="the result's dates: 10D, MS, dates with commas, or a text file")
    add("--method", metavar="NAME", help="fast (default), paper, halrtc or linear")
    add(
        "--missed-clouds",
        choices=("keep", "replace", "trust"),
        help="what to do about clouds that the mask missed; default: keep, or replace with --times",
    )
    add("--search-radius", type=int, metavar="PIXELS", help="how far to look for similar patches")
    add(
        "--max-gap",
        type=values.number_or_text,
        metavar="TIME",
        help="longest gap to interpolate, such as 30D",
    )
    add(
        "--option",
        type=values.option(("mask", "quality", *STORE_OPTIONS)),
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a method's own option",
    )


def _add_what_to_write(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to write").add_argument
    sizes = values.pairs(int, "time=1,y=256,x=256")
    add("--quality", action="store_true", help="also write fill_source and fill_uncertainty")
    add("--zarr-format", type=int, choices=(2, 3), help="3 (default), or 2 for GDAL")
    add("--chunks", type=sizes, metavar="DIM=SIZE", help="the store's chunks, such as time=1")
    add(
        "--shards",
        type=sizes,
        nargs="?",
        const=True,
        metavar="DIM=SIZE",
        help="shard the store, in these sizes if given",
    )
    add(
        "--region",
        type=values.pairs(values.pixel_range, "y=0:4096,x=0:4096"),
        metavar="DIM=START:STOP",
        help="only the windows that touch these pixels",
    )
    add("--part", type=values.part, metavar="I/N", help="only share I of N, counting from 0")
    add("--overwrite", action="store_true", help="erase the store at OUT, and start again")
    add("--append", action="store_true", help="add the dates that are later than the last in OUT")


def _add_how_to_run(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how to run")
    add, places = group.add_argument, group.add_mutually_exclusive_group()
    places.add_argument("--scheduler", metavar="ADDRESS", help="a running dask scheduler, or its JSON file")
    places.add_argument(
        "--threads", type=values.positive, metavar="N", help="local threads; default: one a core"
    )
    add("--scratch", metavar="FOLDER", help="folder or URL for a copy of the source during the run")
    add("--memory-budget", metavar="SIZE", help="memory for each thread; default: 2GB")
    add("--block-size", type=int, metavar="PIXELS", help="side of the blocks; default: as memory allows")
    add("--retries", type=int, default=4, metavar="N", help="repeats of a failed read or write; default: 4")
    add("--dry-run", action="store_true", help="print what was understood and the cost; write nothing")
    add("--quiet", action="store_true", help="print only warnings and errors")
