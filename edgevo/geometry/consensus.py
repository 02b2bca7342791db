"""The one RANSAC. It hands its samples over in batches, so that a kernel or NumPy does the work of each."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgevo.errors import InputError
from edgevo.geometry.checks import (
    Array,
    DegenerateError,
    Indices,
    Mask,
    normalise_rows,
    require_points,
    require_positive,
)
from edgevo.jit import kernel
from edgevo.jit.arrays import Flags1, Floats2, Ints2

CONFIDENCE = 0.999
CUTOFF = 2.0  # thresholds; a point's support falls smoothly to nothing here, by Tukey's biweight
BATCH = 16
MAX_REFITS = 4


@dataclass(frozen=True, eq=False)
class Consensus:
    model: Array
    inliers: Mask
    support: float  # a count of the points that agree, in which a poor fit counts for less than one


@dataclass(frozen=True, eq=False)
class Problem:
    """What to fit. A model is an array of any shape."""

    count: int  # of points
    sample_size: int
    threshold: float
    solve: Callable[[Indices], Array]  # samples (k, sample_size) to all their models (m, ...); m may be 0
    squared_errors: Callable[[Array], Array]  # models (m, ...) to (m, count); NaN is an outlier
    refit: Callable[[Array, Mask], Array]  # a model and its inliers to a better one; may raise DegenerateError

    def best_of(self, models: Array) -> Consensus:
        inliers = np.empty(self.count, np.bool_)
        errors = np.ascontiguousarray(self.squared_errors(models), np.float64)
        if errors.shape != (len(models), self.count):
            raise InputError(f"squared_errors must give the shape {(len(models), self.count)}, not {errors.shape}")
        best, support = most_supported(errors, float(self.threshold), inliers)
        return Consensus(models[best], inliers, support)

    def optimised(self, start: Consensus) -> Consensus:
        """Refit until it stops paying."""
        for _ in range(MAX_REFITS):
            try:
                refitted = self.best_of(self.refit(start.model, start.inliers)[None])
            except DegenerateError:
                break
            gain = refitted.support - start.support
            if gain >= 0:
                start = refitted
            if gain < 0.05 * start.support:
                break
        return start


def kernel_errors(fill: Callable[..., None], first: Array, second: Array) -> Callable[[Array], Array]:
    """`squared_errors` from a kernel (models, first.T, second.T, errors): a point to a column lets it vectorise."""
    columns = first.T.copy(), second.T.copy()

    def squared_errors(models: Array) -> Array:
        errors = np.empty((len(models), len(first)))
        fill(models, *columns, errors)
        return errors

    return squared_errors


def ransac(problem: Problem, *, seed: int = 0, max_iterations: int = 1000) -> Consensus:
    """The model with the most support. The same seed gives the same answer."""
    require_positive(problem.threshold, "the threshold")
    require_points(problem.count, problem.sample_size)
    if not all(isinstance(each, int | np.integer) for each in (max_iterations, seed)) or max_iterations < 1 or seed < 0:
        raise InputError(f"give whole numbers: max_iterations from 1, seed from 0, not {max_iterations!r} and {seed!r}")
    state = int(seed) % 2**62
    best, best_minimal_support, drawn, needed = None, -1.0, 0, max_iterations
    while drawn < needed:
        samples = np.empty((min(BATCH, max_iterations - drawn), problem.sample_size), np.int64)
        state = draw_samples(state, problem.count, samples)
        models, drawn = np.asarray(problem.solve(samples)), drawn + len(samples)
        # A sample's model need only beat other samples' to be optimised: it would seldom beat an optimised one.
        if len(models) and (found := problem.best_of(models)).support > best_minimal_support:
            best_minimal_support, found = found.support, problem.optimised(found)
            if best is None or found.support > best.support:
                best = found
                needed = min(max_iterations, samples_needed(int(np.count_nonzero(best.inliers)), problem))
    if best is None:
        raise DegenerateError("no sample of the points gives a model: they coincide, or lie on a line or a plane")
    return best


def samples_needed(inliers: int, problem: Problem) -> int:
    """For one sample of inliers alone, with CONFIDENCE. Never under a batch: a clean sample can be a poor one."""
    clean = math.prod(max(inliers - k, 0) / (problem.count - k) for k in range(problem.sample_size))
    return max(BATCH, math.ceil(math.log(1 - CONFIDENCE) / math.log1p(-min(max(clean, 1e-12), CONFIDENCE))))


def require_agreement(found: Consensus, least: int, share: float) -> None:
    """Some points agree with any model by chance: demand `least`, and a share of all the points on top."""
    count, agreeing = len(found.inliers), np.count_nonzero(found.inliers)
    if agreeing < min(count, least + int(share * count)):
        raise DegenerateError(f"only {agreeing} of {count} points agree; check the matches and the threshold")


@kernel
def draw_samples(state: int, count: int, samples: Ints2) -> int:
    """Rows of distinct indices under `count`, from Knuth's 64-bit congruential generator. Returns its next state."""
    for row in range(samples.shape[0]):
        filled = 0
        while filled < samples.shape[1]:
            state = np.int64(np.uint64(state) * np.uint64(6364136223846793005) + np.uint64(1442695040888963407))  # type: ignore[assignment]
            samples[row, filled] = index = (state >> 33 & 0x7FFFFFFF) * count >> 31
            fresh = True
            for k in range(filled):
                fresh &= samples[row, k] != index
            filled += fresh
    return state


@kernel
def most_supported(squared_errors: Floats2, threshold: float, inliers: Flags1) -> tuple[int, float]:
    best, best_support, scale = 0, -1.0, (CUTOFF * threshold) ** -2
    for m in range(squared_errors.shape[0]):
        support = 0.0
        for i in range(squared_errors.shape[1]):
            slack = 1.0 - abs(squared_errors[m, i]) * scale
            support += slack * slack * slack if slack > 0.0 else 0.0
        if support > best_support:
            best, best_support = m, support
    for i in range(squared_errors.shape[1]):
        inliers[i] = abs(squared_errors[best, i]) < threshold * threshold
    return best, best_support


KERNELS = (normalise_rows, draw_samples, most_supported)
