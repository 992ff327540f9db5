"""Train the judge's networks, and write their weights. It needs scikit-learn, and takes a few minutes.

The rounds are trained in turn, each on the signs that the earlier ones leave. The network of trust comes
last: it learns which mixture of a date's own fill and the estimate in time lies nearest to the truth.
"""

from __future__ import annotations

import argparse
import json
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from benchmarks.judge_examples import FAINT, GROUND, PLAIN, UNKNOWN, Example, examples
from xr_nllrtc._encoding import Encoding
from xr_nllrtc._kernels.fast import FastKernel, tuned
from xr_nllrtc._kernels.fast.grid import square_of
from xr_nllrtc._kernels.fast.judge import belief, network
from xr_nllrtc._kernels.fast.judge.lattice import flatten, pool
from xr_nllrtc._kernels.fast.judge.network import Network
from xr_nllrtc._kernels.fast.judge.rounds import ROUNDS, Rounds
from xr_nllrtc._kernels.fast.judge.signs import BRIGHT_SPIKE, DARK_SPIKE, PLACE_SIGNS, SEEN_NEARBY
from xr_nllrtc._kernels.fast.judge.trust import KIND_OF_SERIES, Support
from xr_nllrtc._kernels.fast.judge.views import Views, read_views
from xr_nllrtc._kernels.fast.series import fill_dates
from xr_nllrtc._kernels.fast.smoothing import fit_smoother
from xr_nllrtc._kernels.fast.standardise import standardise
from xr_nllrtc._kernels.fast.tile import PLACE, Tile, hide, load_tile
from xr_nllrtc._kernels.interface import COARSE_STEP, CoarseLevel
from xr_nllrtc._kernels.recycling import Recycler
from xr_nllrtc._kernels.stream import BlockStream

_UNITS, _TRUST_UNITS = (32, 16), (16,)
# The most places that one date gives, so that a lone scrap of cloud counts nearly as much as a wide one.
_PLACES = {GROUND: 24, FAINT: 30, PLAIN: 30}
_RIM_PLACES = 16  # more of the ground, beside gaps, where a false suspicion costs most
_SPIKE_PLACES = 5  # and more of the ground that looks most like cloud
_GLARING = 2.5  # a higher spike on a clear date is more likely a fault of the label
_JITTER = 0.5  # of the signs that are common to a date, which would otherwise let a network learn it by heart
_RADIUS = FastKernel.search_radius
# What a date of each kind counts for in the network of trust. Twins are few, and the only real clouds there.
_WORTH = {"twins": 3.0, "made": 1.0, "clean": 2.0, "one band": 1.0}


@dataclass(frozen=True)
class Lesson:
    """One tile of an example."""

    example: Example
    node: tuple[int, int]

    def tile(self) -> Tile | None:
        values = self.example.values
        stream = BlockStream(
            lambda rows, _: (values[:, :, rows], None),
            values.shape,
            values.dtype,
            [Encoding("float32")] * values.shape[1],
            self.example.times,
            (slice(0, values.shape[2]), slice(0, values.shape[3])),
            coarse=CoarseLevel(values[..., ::COARSE_STEP, ::COARSE_STEP].copy(), (0, 0)),
        )
        return load_tile(stream, self.node, _RADIUS, with_deviation=False, arrays=Recycler())

    def in_square(self, images: np.ndarray) -> np.ndarray:
        return images[
            ...,
            *(square_of(at, side, _RADIUS) for at, side in zip(self.node, images.shape[-2:], strict=True)),
        ]

    def labels(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """(time, place), of the far view and of the near."""
        rows, columns = tile.far.positions + np.array(self.node)[:, None]
        far = self.example.labels[:, rows, columns].reshape(len(tile.times), *tile.far.shape)
        labels, seen = self.in_square(self.example.labels), tile.image(tile.clear) > 0
        plain, cloudy, ground, total = (
            _by_place(flags & seen) for flags in (labels == PLAIN, labels >= FAINT, labels == GROUND, True)
        )
        shares = [plain >= 0.3 * total, cloudy >= 0.4 * total, ground >= 0.8 * total + 4 * cloudy]
        return flatten(far).astype("i1"), flatten(np.select(shares, [PLAIN, FAINT, GROUND], UNKNOWN)).astype(
            "i1"
        )


def _by_place(images: np.ndarray) -> np.ndarray:
    """Sums over the places of (..., y, x)."""
    padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(0, -side % PLACE) for side in images.shape[-2:]])
    return padded.reshape(*images.shape[:-2], -1, PLACE, padded.shape[-1] // PLACE, PLACE).sum((-3, -1), "f4")


def train(data: Path, seed: int, without: Collection[str] = ()) -> dict[str, Network]:
    """Trust gets other examples than the rounds, since they judge their own too well."""
    networks = train_rounds(labelled_views(lessons(examples(data, seed, without), seed), seed), seed)
    with_truth = (
        example
        for turn, example in enumerate(examples(data, seed + 1, without))
        if example.truth and (example.kind == "twins" or turn % 3 == 0)
    )
    course = enumerate(lessons(with_truth, seed, 3))
    dates = [date for turn, lesson in course for date in _mixtures(lesson, networks, turn % 2 == 0)]
    return networks | {"trust": train_trust(dates, seed)}


def lessons(series: Iterable[Example], seed: int, most_tiles: int | None = None) -> Iterator[Lesson]:
    rng = np.random.default_rng(seed)
    for example in series:
        rows, columns = (range(0, side + 16, 128) for side in example.values.shape[2:])
        nodes = rng.permutation([(row, column) for row in rows for column in columns])
        yield from (
            Lesson(example, tuple(node)) for node in nodes[: most_tiles or 1 + len(nodes) // 3].tolist()
        )


def labelled_views(course: Iterable[Lesson], seed: int) -> Iterator[tuple[Views, tuple[np.ndarray, ...]]]:
    rng = np.random.default_rng(seed)
    for lesson in course:
        if (tile := lesson.tile()) and (views := read_views(tile)):
            gain = np.float32(np.exp(rng.normal(0, 0.2)))  # other ground sets another scale
            near, far = (replace(view, values=gain * view.values) for view in (views.near, views.far))
            yield replace(views, near=near, far=far), lesson.labels(tile)


def train_rounds(labelled: Iterable[tuple[Views, tuple[np.ndarray, ...]]], seed: int) -> dict[str, Network]:
    rng, networks = np.random.default_rng(seed), {}
    judgings = [(Rounds(views), labels) for views, labels in labelled]
    for name in ROUNDS:
        rows = [row for rounds, labels in judgings for row in _rows(rounds, labels[name != "far"], rng)]
        inputs, answers, costs = (np.concatenate(part) for part in zip(*rows, strict=True))
        common = inputs[:, PLACE_SIGNS:]
        common += _JITTER * common.std(0) * rng.standard_normal(common.shape, np.float32)
        networks[name] = _fit(inputs, answers, costs, _UNITS, 12, seed)
        for rounds, _ in judgings if name != ROUNDS[-1] else []:
            rounds.judge(networks[name])
    return networks


def _rows(rounds: Rounds, labels: np.ndarray, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
    """The signs of some places; whether those are cloud or shadow; and what a mistake there costs."""
    seen, share = rounds.view.seen, min((16 / len(labels)) ** 0.5, 1)
    for date, signs, common in rounds.signs():
        places = np.flatnonzero(seen[date])
        kinds = labels[date, places]
        ground = places[kinds == GROUND]
        spikes = np.maximum(signs[BRIGHT_SPIKE, ground], -signs[DARK_SPIKE, ground])
        groups = [(places[kinds == label], most) for label, most in _PLACES.items()]
        groups.append((ground[signs[SEEN_NEARBY, ground] < 0.9], _RIM_PLACES))
        groups.append((ground[np.argsort(-spikes * (spikes < _GLARING))[: len(ground) // 50]], _SPIKE_PLACES))
        chosen = np.concatenate(
            [rng.choice(some, min(round(most * share), len(some)), False) for some, most in groups]
        )
        # One plain speck spoils a date, however few places it has.
        speck = np.clip(_PLACES[PLAIN] / max(np.count_nonzero(kinds == PLAIN), 1), 1, 3)
        glare = np.clip(signs[BRIGHT_SPIKE, chosen] - 1, 1, 2) ** 2
        answers = labels[date, chosen]
        yield (
            _joined(signs[:, chosen], common),
            answers > GROUND,
            np.where(answers == PLAIN, speck * glare, 1),
        )


def _joined(place_signs: np.ndarray, common_signs: np.ndarray) -> np.ndarray:
    return np.hstack([place_signs.T, np.tile(common_signs, (place_signs.shape[1], 1))])


def train_trust(dates: list[tuple[np.ndarray, np.ndarray, str]], seed: int) -> Network:
    """Reweighted least squares, for the least mean error of a date in dB."""
    inputs, sums, kinds = zip(*dates, strict=True)
    worth = np.array([_WORTH[kind] for kind in kinds])
    owner = np.repeat(np.arange(len(dates)), [len(rows) for rows in inputs])
    inputs, (error, gain, apart) = np.concatenate(inputs), np.hstack(sums).astype("f8")
    trust = np.clip(gain / apart, 0, 1)
    for _ in range(3):
        left = np.bincount(owner, error - 2 * trust * gain + trust**2 * apart)
        weights = apart * (worth / left)[owner]
        # The pull beyond 0 and 1 is kept, or a mixture would seem best where one estimate is.
        toward = gain * (worth / left)[owner]
        shares = np.maximum(np.concatenate([weights - toward, toward]), 0)
        answers = np.repeat([0, 1], len(inputs))
        fitted = _fit(
            np.vstack([inputs, inputs]),
            answers,
            np.minimum(shares, np.quantile(shares, 0.995)),
            _TRUST_UNITS,
            20,
            seed,
        )
        trust = network.probability(network.log_odds(fitted, inputs.T, np.zeros(0, np.float32)))
    return fitted


def _mixtures(
    lesson: Lesson, networks: dict[str, Network], replacing: bool
) -> list[tuple[np.ndarray, np.ndarray, str]]:
    """For each date with a truth: its pools' signs, the sums that give their error, and its kind."""
    supports = []

    def rough_trust(_: Network, support: Support, rounds: Rounds, caution: np.ndarray) -> np.ndarray:
        supports.append((support.signs, rounds.series_signs[KIND_OF_SERIES]))
        return np.clip(2 * support.believed_share, tuned.LEAST_TRUST + 0.01, 1)

    if not (tile := lesson.tile()):
        return []
    with (
        patch.object(network, "trained_networks", lambda: networks | {"trust": []}),
        patch.object(belief, "trust_from", rough_trust),
    ):
        judged = belief.judge(tile, replacing)
    if not supports:
        return []
    shares = tile.clear_shares()
    for date, pixels in judged.suspects.items():
        hide(tile, date, pixels)
    standardise(tile)
    grounded = fill_dates(tile, judged, None)
    smoother = fit_smoother(tile, judged, grounded * judged.worth[:, None], shares)
    dates = np.array([date for date in lesson.example.truth if grounded[date].min() > 0], int)
    found, (signs, series_signs) = [], supports[0]
    for date, (in_time, _) in zip(dates, smoother.estimates(tile.times[dates], dates), strict=True):
        scales = tile.scales[:, None, None]
        grounded_fill = tile.image(tile.values[date]) * scales + tile.offsets[date, :, None, None]
        others = tile.image(in_time) * scales + smoother.levels[:, None, None]
        error, apart = lesson.in_square(lesson.example.truth[date]) - others, grounded_fill - others
        scored = tile.image(tile.gaps[date] & tile.clear.any(0)) & np.isfinite(error)
        products = np.where(scored, [error * error, error * apart, apart * apart], 0).sum(1)
        sums = pool(flatten(_by_place(products)), judged.lattice).reshape(3, -1)
        useful = sums[2] > 1e-3 * sums[2].max()
        if useful.any() and scored.mean() > 0.02:
            rows = _joined(signs[:, date].reshape(len(signs), -1)[:, useful], series_signs)
            found.append((rows, sums[:, useful], lesson.example.kind))
    return found


def _fit(
    inputs: np.ndarray,
    answers: np.ndarray,
    weights: np.ndarray | None,
    units: tuple[int, ...],
    epochs: int,
    seed: int,
) -> Network:
    """Train on standardised inputs, and fold that into the first layer."""
    mean, spread = inputs.mean(0, "f8").astype("f4"), inputs.std(0, "f8").astype("f4") + np.float32(1e-3)
    inputs = (inputs - mean) / spread
    model = MLPClassifier(units, alpha=0.01, batch_size=1024, random_state=seed, warm_start=True)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for rate, rounds in ((0.006, epochs), (0.001, epochs // 3)):
            model.set_params(learning_rate_init=rate, max_iter=rounds, n_iter_no_change=1000)
            model.fit(inputs, answers, sample_weight=None if weights is None else weights / weights.mean())
    layers = [(matrix.T, biases) for matrix, biases in zip(model.coefs_, model.intercepts_, strict=True)]
    layers[0] = layers[0][0] / spread, layers[0][1] - layers[0][0] @ (mean / spread)
    print(f"{len(inputs)} rows, loss {model.loss_:.4f}", flush=True)
    return [(np.ascontiguousarray(matrix, "f4"), biases.astype("f4")) for matrix, biases in layers]


def write(networks: dict[str, Network], file: Path) -> None:
    """One line for each unit: its weights, and then its bias."""
    rows = {
        name: [[[float(f"{number:.4g}") for number in row] for row in _rounded(layer)] for layer in layers]
        for name, layers in networks.items()
    }
    about = "Written by `python -m benchmarks.train_judge`. docs/method.md says what it was trained on."
    text = json.dumps({"about": about, "networks": rows}, indent=1)
    file.write_text(re.sub(r"\[[^][]*]", lambda row: json.dumps(json.loads(row[0])), text) + "\n")


def _rounded(layer: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Unused weights decay to subnormal numbers, which are slow to multiply."""
    return np.column_stack(layer).astype("f8").round(5) + 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="folder of scenes")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=network.WEIGHTS, help="default: the package's own file")
    parser.add_argument("--without", nargs="+", default=[], help="scenes to leave out")
    options = parser.parse_args()
    with threadpool_limits(1):
        write(train(options.data, options.seed, options.without), options.out)


if __name__ == "__main__":
    main()
