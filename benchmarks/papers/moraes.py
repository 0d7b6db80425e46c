"""Moraes et al. (2014). Each run estimates the mean and the covariance anew, from 25 or 50 samples."""

import numpy as np

from papers.cells import DesignOn, cells, design, moved

HISTORY = {2: 25, 4: 50}


class EstimatedSource:
    """Shifted samples, standardised with the estimates from a short history of their own."""

    def __init__(self, shift):
        self.shift, self.path = shift, np.zeros((1, len(shift)))

    def begin(self, random):
        history = random.standard_normal((HISTORY[len(self.shift)], len(self.shift)))
        mean = history.mean(axis=0)
        whitener = np.linalg.inv(np.linalg.cholesky((history - mean).T @ (history - mean) / (len(history) - 1))).T
        return lambda steps: (random.standard_normal((steps, len(mean))) + self.shift - mean) @ whitener


def _rows(p, *rows):
    for name, smoothing, theirs in rows:
        usual = design(name, p, smoothing=smoothing) if smoothing else design(name, p)
        chart = DesignOn.instead(usual, EstimatedSource)
        limit = chart.limit(200)
        row = cells((0.5, 1, 2, 4), theirs, lambda d: chart.run_length(limit, moved(d, p)))
        yield name + (f", smoothing {smoothing}" if smoothing else ""), row


def tables_2_3_and_6():
    """Moraes et al., Tables 2, 3 and 6: ARL for 2 variables, by shift"""
    return _rows(
        2,
        ("t2", None, "123.7 51.5 8.8 1.3"),
        ("mcusum", None, "57.3 12.7 4.8 2.3"),
        ("mewma", 0.1, "54.8 13.3 5.0 2.5"),
        ("mewma", 0.4, "90.9 20.3 3.9 1.5"),
        ("lin_mewma", 0.1, "58.9 14.5 4.6 1.6"),
        ("lin_mewma", 0.2, "65.2 16.1 4.1 1.4"),
        ("lin_mewma", 0.4, "88.3 23.8 4.3 1.3"),
        ("cusum_lin", 0.1, "37.2 11.0 4.6 2.2"),
        ("cusum_lin", 0.4, "59.0 12.2 3.4 1.4"),
    )


def tables_4_5_and_7():
    """Moraes et al., Tables 4, 5 and 7: ARL for 4 variables, by shift"""
    return _rows(
        4,
        ("t2", None, "144.0 70.2 14.3 1.6"),
        ("mcusum", None, "49.1 15.7 6.7 3.3"),
        ("mewma", 0.1, "56.0 15.2 5.8 2.8"),
        ("lin_mewma", 0.1, "64.8 18.1 5.8 2.0"),
        ("lin_mewma", 0.3, "96.9 27.5 5.5 1.6"),
        ("lin_mewma", 0.4, "106.7 33.7 6.0 1.5"),
        ("cusum_lin", 0.1, "40.5 13.1 5.4 2.5"),
        ("cusum_lin", 0.4, "67.5 15.7 4.4 1.8"),
    )


TABLES = tables_2_3_and_6, tables_4_5_and_7
