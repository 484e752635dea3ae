"""The dynamic programme over layers, against a search of every split."""

from itertools import combinations_with_replacement

import numpy as np

from mne_fem.anatomy.semi_markov import Layer, downwards, upwards


def test_each_borders_cost_is_the_least_of_all_columns_with_it():
    rng, size = np.random.default_rng(0), 7
    first, last = rng.normal(size=(2, size, 2))
    layers = [Layer(*rng.normal(size=(4, size, 2))) for _ in range(2)]
    expected = np.full((3, size, 2), np.inf)
    for borders in combinations_with_replacement(range(size), 3):
        cost = first[borders[0]] + last[borders[2]]
        for layer, a, b in zip(layers, borders, borders[1:], strict=False):
            cost += layer.samples[a:b].sum(axis=0) + layer.thickness[b - a]
            cost += (b > a) * (layer.start[a] + layer.end[b])
        for own, border in zip(expected, borders, strict=True):
            own[border] = np.minimum(own[border], cost)
    found = np.add(upwards(first, layers), downwards(last, layers))
    np.testing.assert_allclose(found, expected, atol=1e-5)
