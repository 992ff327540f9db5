"""How well `fill_uncertainty` describes the error: its coverage by case and source, and errors by decile."""

from __future__ import annotations

import numpy as np

from benchmarks.cases import Case, argument_parser, load_cases
from benchmarks.tables import print_table

SOURCES = {1: "NL-LRTC", 2: "Coarse level", 3: "Interpolated in time"}


def measure(case: Case, method: str) -> np.ndarray:
    """The absolute error, the uncertainty and the source of each hidden value that was filled."""
    result = case.cube.nllrtc.fill_with_quality(method=method)
    layers = (abs(result.filled - case.truth), result.fill_uncertainty, result.fill_source)
    return np.array([layer.values[case.hidden & result.filled.notnull().values] for layer in layers])


def coverage(values: np.ndarray) -> str:
    return f"{np.mean(values[0] <= 1.96 * values[1]):.1%}" if values.size else "–"


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    fast, linear = {}, {}
    for case in load_cases(options.data, seed=options.seed):
        fast[case.name], linear[case.name] = measure(case, "fast"), measure(case, "linear")
    pooled, pooled_linear = (np.concatenate(list(cases.values()), axis=1) for cases in (fast, linear))

    rows = [[name, coverage(fast[name]), coverage(linear[name])] for name in fast]
    rows.append(["All values", coverage(pooled), coverage(pooled_linear)])
    print_table(["Within ±1.96 σ", '"fast"', '"linear"'], rows)

    parts = {name: pooled[:, pooled[2] == source] for source, name in SOURCES.items()}
    rows = [[name, f"{part.size / pooled.size:.1%}", coverage(part)] for name, part in parts.items()]
    print_table(["Source", "Share of values", "Within ±1.96 σ"], rows)

    deciles = np.array_split(pooled[:2, np.argsort(pooled[1])], 10, axis=1)
    error, uncertainty = np.array([np.sqrt(np.mean(part.astype(float) ** 2, axis=1)) for part in deciles]).T
    rows = [
        [name, *(f"{1e4 * value:.0f}" for value in row)]
        for name, row in (("σ", uncertainty), ("RMSE", error))
    ]
    print_table(["Decile of σ; reflectance × 10,000", *map(str, range(1, 11))], rows)


if __name__ == "__main__":
    main()
