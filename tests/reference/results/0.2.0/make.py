"""Write one result file for each kind of uncertainty, and what `load` made of each.

Run this with release 0.2.0 installed. The data are simulated. `answers` is also what the tests ask
of these files, so that a later release has to give the same numbers.
"""

import json
import warnings
from pathlib import Path

import numpy as np

from rankreg import RankregError, datasets, fit, load

FOLDER = Path(__file__).parent


def answers(result):
    """Return the table, some intervals and some tests of a result, or None for each refusal."""
    labels = [
        key if isinstance(key, str) else f"[{', '.join(map(str, np.atleast_1d(key)))}]"
        for key in result.coef().index
    ]
    first = labels[0]
    last = labels[-1]

    def test(hypothesis):
        outcome = result.test(hypothesis)
        return [outcome.statistic, outcome.df, outcome.p_value]

    questions = {
        "table": result.tidy,
        "covariance": result.vcov,
        "interval at 0.8": lambda: result.confint(0.8),
        "simultaneous": lambda: result.confint(simultaneous=True),
        "one equation": lambda: test(f"{last} = 0.3"),
        "difference": lambda: test(f"{last} = {first}"),
        "two equations": lambda: test(f"{last} = 0.3, {first} = 0.3"),
        "all are equal": lambda: test("all are equal"),
        "all slopes are equal": lambda: test("all slopes are equal"),
        "combined": lambda: result.combine([f"{last} - {first}", f"exp({last})"]).tidy(),
        "rank sets": lambda: result.rank_sets(reps=500).upper,
    }
    found = {}
    for name, question in questions.items():
        try:
            found[name] = np.asarray(question(), dtype=float).ravel().tolist()
        except RankregError:
            found[name] = None
    return found


def results():
    data = datasets.mobility(400)
    rows = np.arange(400)
    data = data.assign(pair=rows // 2, school=rows % 23, place=rows % 11, cell=rows // 5)
    data["rare"] = rows == 7
    census = datasets.mobility(500, seed=1)
    plain = "r(child) ~ r(father) + sex"
    draws = {"inference": "bootstrap", "reps": 40}
    by_place = fit("r(child) ~ r(father):C(place)", data)
    analytic = fit(plain, data, inference="analytic", reps=40)
    return {
        "analytic": analytic,
        "clusters": fit(plain, data, cluster="school"),
        "many_coefficients": fit(f"{plain} + fe(pair)", data),
        "two_way": fit(plain, data, cluster=["school", "place"]),
        "two_way_bootstrap": fit(plain, data, cluster=["school", "place"], **draws),
        "jackknife": fit(plain, data, cluster="school", inference="jackknife"),
        "second_sample": fit(plain, data, cluster="school", inference="jackknife", against=census),
        "bootstrap": fit(plain, data, **draws),
        "cluster_bootstrap": fit(plain, data, cluster="school", **draws),
        "small_cells": fit("cr(child) ~ cr(father) | C(cell)", data, debias=True),
        "many_groups": by_place.expected_rank(0.25),
        "many_groups_in_clusters": by_place.update(cluster="school").expected_rank(0.25),
        "vanishing": fit("r(child) ~ r(father)", data).expected_rank([0.25, 0.5]),
        "floor": analytic.transition_matrix([0, 0.05, 1]),
        "withheld": fit("r(child) ~ rare + r(father)", data),
        "delta_method": analytic.combine(["Intercept / r(father)", "r(father)"]),
        "stated_error": fit("r(child) ~ me(log(father), sd=0.2) | educ", data, reps=20),
        "unknown_error": fit("r(log(child)) ~ me(log(father)) | educ", data, reps=20),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    estimates = results()
    for name, result in estimates.items():
        result.save(FOLDER / f"{name}.json")
    # A file of very many estimates keeps only its table. A low limit gives a small one of those.
    from rankreg.results import saving

    saving.MOST_SAVED = 1
    estimates["clusters"].save(FOLDER / "table_only.json")
    paths = [FOLDER / f"{name}.json" for name in (*estimates, "table_only")]
    paths += [FOLDER.parent / "analytic.json", FOLDER.parent / "bootstrap.json"]
    lines = [
        f'"{path.relative_to(FOLDER.parent)}": {json.dumps(answers(load(path)))}' for path in paths
    ]
    (FOLDER / "answers.txt").write_text("{\n" + ",\n".join(lines) + "\n}\n")
