"""The judge's small neural networks, and the text file that holds their weights."""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path

import numpy as np

from xr_nllrtc._kernels.jit import compiled

Network = list[tuple[np.ndarray, np.ndarray]]
"""Each layer's (output, input) weights and its biases. All layers but the last are rectified."""

WEIGHTS = Path(__file__).with_name("weights.json")


@cache
def trained_networks() -> dict[str, Network]:
    return {
        name: [
            (np.array(rows, np.float32)[:, :-1].copy(), np.array(rows, np.float32)[:, -1].copy())
            for rows in layers
        ]
        for name, layers in json.loads(WEIGHTS.read_text())["networks"].items()
    }


def log_odds(network: Network, place_signs: np.ndarray, common_signs: np.ndarray) -> np.ndarray:
    """The output for (sign, place) inputs, which are followed by some that are the same for all places."""
    (weights, biases), count = network[0], len(place_signs)
    activations, biases = weights[:, :count] @ place_signs, weights[:, count:] @ common_signs + biases
    for weights, next_biases in network[1:]:
        _rectify(activations, biases)
        activations, biases = weights @ activations, next_biases
    return activations[0] + biases[0]


@compiled
def _rectify(activations: np.ndarray, biases: np.ndarray) -> None:
    for unit in range(len(biases)):
        row, bias = activations[unit], biases[unit]
        for i in range(len(row)):
            row[i] = max(row[i] + bias, np.float32(0))


def probability(odds: np.ndarray) -> np.ndarray:
    """From log odds."""
    return 0.5 + 0.5 * np.tanh(0.5 * odds)
