"""Using large arrays again. The system clears all fresh memory, which costs as much as a pass over it."""

from __future__ import annotations

import math
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike


class Recycler:
    """Gives out arrays that take the memory of those that were given back."""

    def __init__(self) -> None:
        self._spares: list[np.ndarray] = []
        self._made: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        size = math.prod(shape)
        for index, spare in enumerate(self._spares):
            if spare.dtype == dtype and spare.size >= size:
                return self._spares.pop(index)[:size].reshape(shape)
        self._spares = [spare for spare in self._spares if spare.dtype != dtype]  # all too small
        memory = np.empty(size, dtype)
        self._made[id(memory)] = memory
        return memory.reshape(shape)

    def full(self, shape: tuple[int, ...], value: float, dtype: DTypeLike) -> np.ndarray:
        array = self.empty(shape, dtype)
        array.fill(value)
        return array

    def give_back(self, *arrays: np.ndarray | None) -> None:
        """Nothing may use them, or any view of them, afterwards. Arrays from elsewhere are left alone."""
        keys = (id(array.base) for array in arrays if array is not None)
        self._spares += [self._made[key] for key in keys if key in self._made]
