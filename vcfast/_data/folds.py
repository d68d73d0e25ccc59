"""Dealing subjects to folds, in a way that owes nothing to labels, row order or batches."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vcfast._data.batch import Batch, in_order
from vcfast._support.types import Counts, Indices

# Up to this many subjects are dealt out in turn, which takes a sort of all their hashes. With more,
# each subject's hash alone gives folds that are as good as equal.
MOST_SORTED = 2**20
HASH_BUCKETS = 4096

SortKeys = dict[int, NDArray[np.uint64]]  # by batch


class FoldAssignment(NamedTuple):
    by_hash: bool = False
    # With several batches, the places of each one's subjects in the canonical order of all.
    places: Mapping[int, NDArray[np.uint32]] | None = None

    @classmethod
    def in_turn(cls, keys: SortKeys) -> "FoldAssignment":
        sizes = [own.shape[1] for own in keys.values()]
        places = np.empty(sum(sizes), np.uint32)
        joined = np.hstack(list(keys.values()))
        places[in_order(joined[-1], lambda: joined)] = np.arange(len(places))
        by_batch = map(np.sort, np.split(places, np.cumsum(sizes)[:-1]))
        return cls(places=dict(zip(keys, by_batch, strict=True)))

    def folds(self, batch: Batch, count: int) -> Counts:
        if self.by_hash:
            return (batch.fingerprints() % np.uint64(count)).astype(np.int32)
        places = np.arange(batch.n_subjects) if self.places is None else self.places[batch.number]
        folds = np.empty(batch.n_subjects, np.int32)
        folds[batch.canonical_order] = places % count
        return folds


def sort_keys(batch: Batch) -> SortKeys:
    return {batch.number: batch.sort_keys()}


def hash_counts(batch: Batch) -> Indices:
    buckets = batch.fingerprints() >> np.uint64(64 - HASH_BUCKETS.bit_length() + 1)
    return np.bincount(buckets.astype(np.int64), minlength=HASH_BUCKETS)


def hashes_are_spread(counts: Indices) -> bool:
    """False if many subjects have identical data, whom their hash would put in one fold."""
    return bool(counts.max() <= counts.mean() + 8 * np.sqrt(counts.mean()) + 8)
