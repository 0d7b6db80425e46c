"""Stages, their order and their delays, where the readings show them. Under feedback they do not."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.fitting.delays import Link, find_links
from stagewatch.charts.fitting.history import fill_forward
from stagewatch.charts.fitting.stepwise import CrossProducts, even_sample, residual_covariance, select

_OWN_LAGS = 4
_SHARED_NOISE = 0.2  # the correlation of two tags' residuals that puts them in one stage
_PLACED = 0.8  # of the tags, that the links must place before they are taken for the plant's flow


class FoundStage(NamedTuple):
    """`links` are those that lead into it from the stages that it comes `after`, the clearest first."""

    columns: list[int]
    after: list[int]
    links: list[Link]


def find_flow(readings: Floats, groups: Ints | None = None) -> list[FoundStage]:
    """The stages of `readings` (steps, tags), upstream first. `groups` gives each tag's stage, where that is known.

    Without it, a stage is the tags that share their noise. There is just one unless they form a flow without loops.
    """
    links, correlation = _direct_links(readings)
    noise = max(_SHARED_NOISE, 6 / np.sqrt(len(readings)))
    stage = connected_components(np.abs(correlation) > noise)[1] if groups is None else groups
    feeds = np.zeros((stage.max() + 1,) * 2, bool)
    for link in links:
        feeds[stage[link.target], stage[link.source]] = True
    loop = connected_components(feeds, connection="strong")[1]
    in_loop = bool((feeds & (loop[:, None] == loop)).any())
    feeds &= loop[:, None] != loop
    if groups is None:
        linked = (feeds | feeds.T).sum(axis=0)[stage] > 0
        if in_loop or linked.mean() < _PLACED:
            return [FoundStage(list(range(len(stage))), [], [])]
        stage = np.where(linked, stage, stage[linked.argmin()])
    sorter = TopologicalSorter({k: np.flatnonzero(feeds[k]).tolist() for k in np.unique(stage).tolist()})
    order = list(sorter.static_order())
    return [
        FoundStage(
            np.flatnonzero(stage == k).tolist(),
            sorted(order.index(i) for i in np.flatnonzero(feeds[k])),
            [link for link in links if stage[link.target] == k and feeds[k, stage[link.source]]],
        )
        for k in order
    ]


def standardised(readings: Floats) -> Floats:
    """(tags, steps), with each gap filled by the last value."""
    known = np.ma.masked_invalid(readings)
    return fill_forward(np.ascontiguousarray(((known - known.mean(axis=0)) / known.std(axis=0)).filled(np.nan).T))


def _direct_links(readings: Floats) -> tuple[list[Link], Floats]:
    """The links that no others account for, and the correlation of what they leave of each tag."""
    filled, tags = standardised(readings), range(readings.shape[1])
    links = find_links(filled, np.isfinite(readings.T))
    if not links:
        return [], np.eye(len(tags))
    usable = {j: {(j, lag) for lag in range(1, _OWN_LAGS + 1)} for j in tags}
    for source, target, delay, *_ in links:
        usable[target] |= {(source, max(delay + offset, 1)) for offset in (-1, 0, 1)}
    pairs = sorted({(j, 0) for j in tags}.union(*usable.values()))
    place = {pair: i for i, pair in enumerate(pairs)}
    rows = even_sample(np.isfinite(readings).sum(axis=1) > 0, len(pairs))
    products = CrossProducts.of(filled, np.array(pairs), rows[rows >= max(lag for _, lag in pairs)]).shared()
    chosen = []
    for j in tags:
        ranks = np.zeros(len(pairs), np.int64)
        ranks[[place[pair] for pair in usable[j]]] = 1
        chosen.append(select(products, place[j, 0], ranks, place[j, 1])[0])
    covariance = residual_covariance(products, [place[j, 0] for j in tags], chosen)
    deviation = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
    direct = [link for link in links if place[link.source, link.delay] in chosen[link.target]]
    return direct, covariance / np.outer(deviation, deviation)
