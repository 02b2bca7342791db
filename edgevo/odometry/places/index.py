"""Which places look like this one? An inverted file whose words are plain slices of descriptors: no vocabulary."""

import numpy as np

from edgevo.jit import kernel, local_array
from edgevo.jit.arrays import Bytes2, Floats1, Ints1
from edgevo.vision.descriptors import Features

WORDS_PER_FEATURE = 8
ROW_BITS = 16
MAX_PLACES = 512


class Index:
    """A row for each word and a bit for each place, so that it never fills and forgets exactly."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._holders = np.full((1 << ROW_BITS, -(-capacity // 8)), 0, np.uint8)
        self._word_counts = np.zeros(capacity)

    def add(self, slot: int, features: Features) -> None:
        mark(self._holders, words_of(features), slot, True)
        self._word_counts[slot] = WORDS_PER_FEATURE * features.count

    def remove(self, slot: int, features: Features) -> None:
        mark(self._holders, words_of(features), slot, False)
        self._word_counts[slot] = 0

    def likeness(self, features: Features) -> Floats1:
        """For each slot, the words that it shares, weighted by their rarity, over what chance would give it."""
        votes = np.zeros(8 * self._holders.shape[1])
        vote(self._holders, words_of(features), votes)
        return votes[: self._capacity] / (self._word_counts + 500.0)


def words_of(features: Features) -> Ints1:
    pairs = features.descriptors[: 2 * WORDS_PER_FEATURE, : features.count].astype(np.int64)
    return ((pairs[::2] << 8 | pairs[1::2]) ^ _SALTS).ravel()


_SALTS = np.arange(WORDS_PER_FEATURE)[:, None] * 40503 % (1 << ROW_BITS)  # the slices share rows, but not common ones


@kernel
def mark(holders: Bytes2, words: Ints1, slot: int, held: bool) -> None:
    column, bit = slot >> 3, 1 << (slot & 7)
    for word in words:
        holders[word, column] = holders[word, column] & ~bit | bit * held


@kernel
def vote(holders: Bytes2, words: Ints1, votes: Floats1) -> None:
    slots = local_array(np.uint16, 520)
    for word in words:
        count = 0
        for column in range(holders.shape[1]):
            byte = holders[word, column] + 0
            if byte != 0:
                for bit in range(8):
                    slots[count] = 8 * column + bit
                    count += byte >> bit & 1
        for k in range(count):
            votes[slots[k]] += 1.0 / (count + 4.0)


KERNELS = (mark, vote)
