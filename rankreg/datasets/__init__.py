"""Example data: Galton's families, and a simulated population with a known answer.

The docs and lessons use both. Start with `galton`, which reads the file beside this one. The
function `mobility` simulates its rows.
"""

from importlib.resources import files

import numpy as np
import pandas as pd
from scipy import special

from rankreg._utils.arrays import Floats
from rankreg._utils.checks import integer_between

__all__ = ["galton", "mobility"]

_CANTONS = {"BE": -0.10, "GE": 0.15, "TI": -0.25, "VD": 0.0, "ZH": 0.20}
"""The effect of each canton on the log incomes of both generations."""


def galton() -> pd.DataFrame:
    """Return the heights, in inches, of Galton's 934 adult children from 205 families.

    Returns
    -------
    pandas.DataFrame
        ``family``, ``father``, ``mother``, ``midparentHeight``, ``children``, ``childNum``,
        ``gender`` and ``childHeight``, as in ``GaltonFamilies`` of the R package HistData.

    References
    ----------
    The data are in the public domain. Galton, F. (1886), "Regression towards mediocrity in
    hereditary stature", Journal of the Anthropological Institute 15, 246-263. Recovered from
    Galton's notebook by Hanley, J. A. (2004), "'Transmuting' women into men: Galton's family data
    on human stature", The American Statistician 58, 237-243; transcribed by Beverley Shipley.

    Examples
    --------
    >>> galton().shape
    (934, 8)
    """
    with (files(__name__) / "galton.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, dtype={"family": str})


def mobility(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """Simulate fathers and children, with a known rank-rank slope within groups.

    Each log income is linear in ``educ`` and ``canton``, plus a logistic shock. The two shocks
    have a Gaussian copula with correlation 2 sin(pi / 15). So the true slope of
    ``cr(child) ~ cr(father) | educ + canton`` is exactly 0.4, and its logit model is right.
    The true slope of ``r(child) ~ r(father)`` is 0.55, to two decimals.

    Parameters
    ----------
    n : int
        The number of children.
    seed : int
        The seed of the random numbers. The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        ``child`` and ``father`` are incomes in thousands, and ``educ`` is the father's years of
        schooling. ``sex``, ``cohort`` and ``weight`` are unrelated to income, so they leave the
        true slopes as they are. One child in ten shares a ``family``, and so a father, with
        another: ``cluster="family"`` allows for that.

    Examples
    --------
    >>> list(mobility(100))
    ['child', 'father', 'educ', 'canton', 'sex', 'cohort', 'family', 'weight']
    """
    n = int(integer_between(1, 10**8)("n", n))
    rng = np.random.default_rng(integer_between(0)("seed", seed))
    starts_family = rng.random(n - 1) > 0.05
    family = np.cumsum(np.append(0, starts_family))
    # Indexing a draw by the family gives siblings the same value.
    educ = (8 + rng.binomial(10, 0.45, n))[family]
    canton = rng.integers(len(_CANTONS), size=n)[family]
    rho = 2 * np.sin(np.pi / 15)  # Spearman's correlation, 6 / pi * arcsin(rho / 2), is then 0.4
    father_shock = rng.standard_normal(n)[family]
    child_shock = rho * father_shock + np.sqrt(1 - rho**2) * rng.standard_normal(n)
    level = 0.12 * (educ - 12.5) + np.array(list(_CANTONS.values()))[canton]
    return pd.DataFrame(
        {
            "child": np.exp(4.3 + level + 0.25 * _logistic(child_shock)),
            "father": np.exp(4.1 + level + 0.25 * _logistic(father_shock)),
            "educ": educ,
            "canton": np.array(list(_CANTONS))[canton],
            "sex": rng.choice(["f", "m"], n),
            "cohort": rng.choice([1960, 1965, 1970, 1975], n),
            "family": family + 1,
            "weight": rng.uniform(0.5, 2, n).round(3),
        }
    )


def _logistic(normal: Floats) -> Floats:
    """Return the logistic quantile at each standard normal value's rank."""
    return np.asarray(special.log_ndtr(normal) - special.log_ndtr(-normal))
