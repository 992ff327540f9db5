"""The command line's flags, and how their text becomes Python values."""

from __future__ import annotations

import argparse
import ast
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import xr_nllrtc

PROGRAM = "xr-nllrtc"
FILL_OPTIONS = (
    "method",
    "search_radius",
    "nodata",
    "max_gap",
    "dims",
    "bands",
    "block_size",
    "memory_budget",
)
STORE_OPTIONS = ("zarr_format", "chunks", "shards", "region", "part", "overwrite", "retries")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag must not break an old script

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message}. See {self.prog} --help.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="Fill clouds and stripes in image cubes.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {xr_nllrtc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")
        added.add_argument("--traceback", action="store_true", help="show an error's whole traceback")
        return added

    _add_fill_arguments(command("fill", "fill a cube into a Zarr store; the same command resumes"))
    status = command("status", "say how far a store is")
    status.add_argument("store", metavar="OUT", help="the store's path or URL")
    status.add_argument("--json", action="store_true", help="print JSON, for scripts")
    demo = command("demo", "fill the bundled sample, and write a store and a picture")
    demo.add_argument("folder", metavar="FOLDER", nargs="?", type=Path, default=Path("xr-nllrtc-demo"))
    return parser


def _add_fill_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="Zarr, NetCDF, or a folder or quoted glob of GeoTIFFs")
    parser.add_argument("store", metavar="OUT", help="path or URL of the Zarr store to write")

    group = parser.add_argument_group("what to fill")
    add, masks = group.add_argument, group.add_mutually_exclusive_group()
    masks.add_argument("--mask", metavar="NAME", help="a quality band such as SCL, or a file with a mask")
    masks.add_argument("--detect-clouds", action="store_true", help="find clouds without a quality band")
    add("--nodata", type=_nodata, metavar="VALUE", help="0, or B02=0,B03=-1; default: from the metadata")
    add("--bands", type=_names, metavar="A,B", help="the bands to fill; the rest pass through")
    add("--dims", type=_pairs(str, "time=t"), metavar="ROLE=NAME", help="names of y, x, time or band")

    add = parser.add_argument_group("how to fill").add_argument
    add("--method", metavar="NAME", help="fast (default), paper, halrtc or linear")
    add("--search-radius", type=int, metavar="PIXELS", help="how far to look for similar patches")
    add("--max-gap", type=_number_or_text, metavar="TIME", help="longest gap to interpolate, such as 30D")
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a method's own option",
    )

    add = parser.add_argument_group("what to write").add_argument
    sizes = _pairs(int, "time=1,y=256,x=256")
    add("--quality", action="store_true", help="also write fill_source and fill_uncertainty")
    add("--zarr-format", type=int, choices=(2, 3), help="3 (default), or 2 for GDAL")
    add("--chunks", type=sizes, metavar="DIM=SIZE", help="the store's chunks, such as time=1")
    add("--shards", type=sizes, nargs="?", const=True, metavar="DIM=SIZE", help="default size: a block")
    add(
        "--region",
        type=_pairs(_span, "y=0:4096,x=0:4096"),
        metavar="DIM=START:STOP",
        help="only these pixels",
    )
    add("--part", type=_part, metavar="I/N", help="only share I of N, counting from 0")
    add("--overwrite", action="store_true", help="erase the store at OUT, and start again")

    group = parser.add_argument_group("how to run")
    add, places = group.add_argument, group.add_mutually_exclusive_group()
    places.add_argument("--scheduler", metavar="ADDRESS", help="a running dask scheduler, or its JSON file")
    places.add_argument("--threads", type=_positive, metavar="N", help="local threads; default: one a core")
    add("--memory-budget", metavar="SIZE", help="memory for each thread; default: 2GB")
    add("--block-size", type=int, metavar="PIXELS", help="side of the blocks; default: as memory allows")
    add("--retries", type=int, default=4, metavar="N", help="repeats of a failed read or write; default: 4")
    add("--dry-run", action="store_true", help="print blocks, memory, size and core-hours; write nothing")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _pairs(convert: Callable[[str], Any], example: str) -> Callable[[str], dict[str, Any]]:
    def parse(text: str) -> dict[str, Any]:
        try:
            pairs = [pair.split("=") for pair in text.split(",")]
            parsed = {name.strip(): convert(value.strip()) for name, value in pairs}
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not of the form {example}") from None
        if len(parsed) < len(pairs):
            raise argparse.ArgumentTypeError(f"{text!r} names something twice")
        return parsed

    return parse


def _span(text: str) -> slice:
    start, stop = (int(end) if end else None for end in text.split(":"))
    return slice(start, stop)


def _part(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N-1, such as 0/10")
    return int(index), int(count)


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _nodata(text: str) -> float | dict[str, float]:
    value = _number_or_text(text)
    return _pairs(float, "0 or B02=0,B03=-1")(text) if isinstance(value, str) else value


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form patch_size=4")
    name = name.replace("-", "_")
    if name in ("mask", "quality", *STORE_OPTIONS):
        raise argparse.ArgumentTypeError(f"{name} is not a method's option. Pass --{name.replace('_', '-')}")
    try:
        return name, ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (ValueError, SyntaxError):
        return name, value
