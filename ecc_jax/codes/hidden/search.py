"""Choosing a code's graph: several are built from its H alone, and tried under min-sum.

The kinds are: the lightest checks, up to six times as many as the rank; those checks, with each
sum that several share made a hidden bit; families of disjoint sets of bits with equal sums, after
Shen et al.'s graphs for BCH codes; and the butterflies of the polar transform, in the best order
of its stages. Once m times n passes 2^17, only H and the butterflies are tried. Decoders take a
hidden bit for one whose signal is 0.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from ecc_jax.codes import gf2, light_checks
from ecc_jax.codes.hidden import graphs, trials
from ecc_jax.runtime import progress
from ecc_jax.shapes import BitMatrix

_Judge: TypeAlias = Callable[[BitMatrix], int]

_EDGES_A_BIT = 24
"""The most that a graph may have, unless the code has none that light."""
_MOST_SEARCHED_ENTRIES, _MOST_SHARED_EDGES, _MOST_WORDS = 2**17, 2500, 50_000
_FIRST_BITS, _FINAL_BITS, _FINALISTS = 2**17, 2**21, 4
_FIRST_BER, _FINAL_GAIN = 1e-2, 10 ** (0.75 / 20)


def best_graph(parity_check: BitMatrix, automorphisms: Int[np.ndarray, "count n"]) -> BitMatrix:
    """The same on every run. It has no hidden bit where none of those tried helped."""
    n = parity_check.shape[1]
    is_searched = parity_check.size <= _MOST_SEARCHED_ENTRIES
    basis = light_checks.lightest(parity_check, 0) if is_searched else parity_check
    sigma = _noise_level(basis)
    first = trials.frames(n, _FIRST_BITS // n, sigma, 0)
    found = [parity_check, basis]
    found += _redundant(parity_check, basis, automorphisms) if is_searched else []
    found += _polar(parity_check, lambda graph: trials.wrong_bits(graph, trials.FACTORS[0], first))
    most = max(_EDGES_A_BIT * n, 2 * basis.sum())
    found = [graphs.completed(graph, basis) for graph in found if graph.sum() <= most]
    found = list({(graph.shape, graph.tobytes()): graph for graph in found}.values())
    scored = []
    with progress.if_slow("trying graphs") as show:
        for index, graph in enumerate(found):
            scored.append((*_tuned(graph, first), index))
            show(len(scored) / len(found))
    scored.sort()
    final = trials.frames(n, _FINAL_BITS // n, sigma / _FINAL_GAIN, 1)
    finalists = [
        (wrong + trials.wrong_bits(found[index], factor, final), index)
        for wrong, factor, index in scored[:_FINALISTS]
    ]
    return found[min(finalists)[1]]


def _noise_level(graph: BitMatrix) -> float:
    """Where errors are common enough to count."""
    n, sigma = graph.shape[1], 1.5
    while True:
        sample = trials.frames(n, _FIRST_BITS // 8 // n + 1, sigma, 0)
        if trials.wrong_bits(graph, trials.FACTORS[1], sample) <= _FIRST_BER * sample.size:
            return sigma
        sigma *= 0.95


def _tuned(graph: BitMatrix, received: np.ndarray) -> tuple[int, int]:
    """The fewest wrong bits, and the factor that gives them."""
    results: list[tuple[int, int]] = []
    for factor in trials.FACTORS:
        results.append((trials.wrong_bits(graph, factor, received), factor))
        if results[-1][0] > 1.15 * min(results)[0]:
            break
    return min(results)


def _redundant(
    parity_check: BitMatrix, basis: BitMatrix, automorphisms: Int[np.ndarray, "count n"]
) -> Iterator[BitMatrix]:
    rank, n = basis.shape
    for times in (1, 2, 4, 6):
        checks = light_checks.balanced(parity_check, times * rank)
        yield checks
        if checks.sum() <= _MOST_SHARED_EDGES:
            yield graphs.shared_sums(checks, 8)
    words = light_checks.light_words(parity_check)
    words = words[np.argsort(words.sum(axis=1), kind="stable")]
    words = words[words.sum(axis=1) <= basis.sum(axis=1).max()][: _MOST_WORDS // len(automorphisms)]
    words = np.unique(words[:, automorphisms].reshape(-1, n), axis=0)
    for sixths in (2, 3, 4, 6, 9, 14):
        yield graphs.families(words, max(sixths * rank // 6, 1))


def _polar(parity_check: BitMatrix, judge: _Judge) -> list[BitMatrix]:
    """Butterflies, with neighbouring stages swapped for as long as that helps."""
    n = parity_check.shape[1]
    if n & (n - 1) or not (generator := gf2.null_space(parity_check)).size:
        return []
    if 2 * np.sum(~gf2.polar_transform(generator).any(axis=0)) < n - len(generator):
        return []

    @functools.cache
    def errors(stages: tuple[int, ...]) -> int:
        return judge(graphs.completed(graphs.butterflies(generator, stages, 8), parity_check))

    rising = tuple(range(n.bit_length() - 1))
    stages = min(rising, rising[::-1], key=errors)
    for place in rising[:-1] * 2:
        swapped = *stages[:place], stages[place + 1], stages[place], *stages[place + 2 :]
        stages = min(stages, swapped, key=errors)
    return [graphs.butterflies(generator, stages, heaviest) for heaviest in (5, 8, 12)]
