"""The variance ratios at which Fb's prior has its mass."""

import itertools
from typing import NamedTuple

import numpy as np

from maxr._arrays import Array
from maxr._stats.models.mixed.arrangement import Layout

_STEP, _FAR_STEP, _TOP, _HIGHEST = 0.5, 1.5, 9.0, 16.0
# A position that a gene knows better than this would fall between the points, and has little to gain from a prior.
_SHARP = 0.28
_SCATTERED = 300


class Points(NamedTuple):
    """In the model's order of ratios, for a mean weight of one, and with correlated terms whitened."""

    ratios: Array  # (point, ratio), zero where `own`
    volume: Array  # (point,): its share of the mass that is spread evenly
    usual: Array  # (point,): False beyond nearly all genes' own estimates
    own: Array  # (ratio,): those that stay at each gene's own estimate


def positions_of(layout: Layout, ratios: Array) -> Array:
    """(..., term) log(1 + ratio * level size)."""
    n_terms = len(layout.random.terms)
    return np.log1p(np.maximum(ratios[..., :n_terms], 0) * layout.restore(layout.sizes[None])[0, :n_terms])


def choose_points(layout: Layout, estimates: Array, df: Array) -> Points:
    """From some genes' (gene, ratio) own estimates and (gene, component) df."""
    random, typical = layout.random, np.maximum(np.median(df, axis=0), 0.5)
    spread = np.sqrt(2 / typical[:-1] + 2 / typical[-1])
    own = np.r_[spread < _SHARP, np.zeros(len(random.pairs), dtype=bool)]
    for group in random.correlated:
        own[random.place[np.ix_(group, group)]] = own[group].all()
    free, positions = np.flatnonzero(~own), positions_of(layout, estimates)
    if len(free) > 2:
        chosen = _scattered(np.c_[positions, random.correlations(estimates)][:, free])
        return Points(estimates[chosen] * ~own, np.full(len(chosen), 1 / len(chosen)), np.ones(len(chosen), bool), own)
    reach = np.minimum(np.quantile(positions, 0.998, axis=0) + _STEP, _HIGHEST)[free]
    axes = [_axis(top, min(_STEP, 1.4 * spread[k])) for top, k in zip(reach, free)]
    cells = np.array(list(itertools.product(*axes))).reshape(max(1, int(np.prod([*map(len, axes)]))), len(axes))
    volume = np.array([np.prod(widths) for widths in itertools.product(*map(np.gradient, axes))])
    ratios = np.zeros((len(cells), len(own)))
    ratios[:, free] = np.expm1(cells) / layout.restore(layout.sizes[None])[0, free]
    return Points(ratios, volume / volume.sum(), np.asarray((cells <= reach + _STEP).all(axis=1)), own)


def _axis(reach: float, step: float) -> Array:
    """Fine as far as genes reach, and then coarse: only the far tail of a p-value rests on what lies beyond."""
    fine = np.arange(0, reach + step, step)
    return np.r_[fine, np.arange(fine[-1] + 1, max(_TOP, fine[-1] + 2) + _STEP, _FAR_STEP)]


def _scattered(places: Array) -> Array:
    """Where a grid would be too large: genes spread evenly through the list, then those farthest from all so far."""
    places = np.nan_to_num(places)
    chosen = list(np.unique(np.linspace(0, len(places) - 1, 2 * _SCATTERED // 3).astype(int)))
    distance = ((places[:, None] - places[chosen]) ** 2).sum(axis=2).min(axis=1)
    while len(chosen) < _SCATTERED and distance.max() > 0:
        chosen.append(int(distance.round(9).argmax()))
        distance = np.minimum(distance, ((places - places[chosen[-1]]) ** 2).sum(axis=1))
    return np.array(chosen)
