"""Accuracy and CPU time of our four methods beside other Python packages, in one run.

Needs the extra `bench`. By default it leaves out the cases on which "paper" takes minutes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import peer_methods
from benchmarks.cases import Case, argument_parser, load_cases
from benchmarks.tables import print_table, timed

SLOW_CASES = {
    "california-slc-off",
    "california-series",
    "missouri-series",
    "romania-series",
    "california-deep",
    "california-deep-series",
}


def ours(case: Case, method: str) -> np.ndarray:
    return case.cube.nllrtc.fill(method=method).values


OURS = {name: partial(ours, method=name) for name in ("fast", "paper", "halrtc", "linear")}
PEERS = {
    "interpolate_na": peer_methods.interpolate_na,
    "pydineof": peer_methods.dineof,
    "whittaker": peer_methods.whittaker,
    "tucker": peer_methods.tucker,
}
METHODS: dict[str, Callable[[Case], np.ndarray]] = OURS | PEERS


def measure(method: str, case: Case) -> tuple[float, float]:
    """PSNR in dB and CPU seconds. The PSNR is NaN if a hidden value is left unfilled."""
    filled, seconds = timed(partial(METHODS[method], case))
    return case.psnr(filled), seconds


def report(cases: list[Case], methods: list[str]) -> None:
    small = next(load_cases(None, ["four-date"]))
    for method in methods:  # import and compile outside the timings
        measure(method, small)
    results: dict[str, np.ndarray] = {}

    def cells(row: np.ndarray) -> list[str]:
        marks = np.where(row[:, 0] == np.nanmax(row[:, 0], initial=-np.inf), "**", "")
        return [
            f"{mark}{psnr:.1f}{mark} ({seconds:.2f})"
            for mark, (psnr, seconds) in zip(marks, row, strict=True)
        ]

    def rows():
        for case in cases:
            results[case.name] = np.array([measure(method, case) for method in methods])
            yield [case.name, *cells(results[case.name])]
        table = np.array(list(results.values()))
        yield ["Mean dB (total s)", *cells(np.stack([table[..., 0].mean(0), table[..., 1].sum(0)], axis=1))]

    print_table(["PSNR in dB (CPU s)", *methods], rows())
    if "fast" in methods:
        _print_wins(results, methods)


def _print_wins(results: dict[str, np.ndarray], methods: list[str]) -> None:
    fast = methods.index("fast")
    for quality, column, sign in (("More accurate", 0, 1), ("Quicker", 1, -1)):
        wins = [
            f"{method} on {name}"
            for name, row in results.items()
            for index, method in enumerate(methods)
            if method in PEERS and sign * row[index, column] > sign * row[fast, column]
        ]
        print(f'- {quality} than "fast": {"; ".join(wins) or "no peer on any case"}.')


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--all", action="store_true", help="the slow cases too")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    options = parser.parse_args()
    cases = load_cases(options.data, seed=options.seed)
    report([case for case in cases if options.all or case.name not in SLOW_CASES], options.methods)


if __name__ == "__main__":
    main()
