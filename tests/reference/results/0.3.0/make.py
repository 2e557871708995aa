"""Write one result file for each kind that is new in 0.3.0, and what `load` made of each.

Run this with release 0.3.0 installed. The data are simulated.
"""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np

from rankreg import Replicates, datasets, fit, load

FOLDER = Path(__file__).parent
answers = runpy.run_path(str(FOLDER.parent / "0.2.0" / "make.py"))["answers"]


def results():
    data = datasets.mobility(400)
    rng = np.random.default_rng(0)
    rows = np.arange(400)
    data = data.assign(school=rows % 24, stratum=rows % 8, place=rows % 11)
    for number in range(1, 9):
        data[f"rep{number}"] = data["weight"] * rng.choice([0.5, 1.5], 400)
    for number in range(1, 4):
        data[f"pv{number}"] = np.log(data["child"]) + rng.normal(0, 0.2, 400)
    plain = "r(child) ~ r(father) + sex"
    replicates = Replicates("rep*", method="fay", rho=0.5)
    by_place = fit("r(child) ~ r(father):C(place)", data)
    return {
        "pictures": fit("r(child) ~ r(father):sex", data),
        "small_sample": fit(plain, data, cluster="stratum"),
        "strata": fit(plain, data, cluster="school", strata="stratum", weights="weight"),
        "replicates": fit(plain, data, weights="weight", replicates=replicates),
        "plausible_values": fit("r(score) ~ r(father)", data, plausible_values={"score": "pv*"}),
        "corrected_groups": fit("r(child) ~ me(log(father), sd=0.2):sex", data, reps=20),
        "shrunken": by_place.expected_rank(0.25).shrink(),
        "by_blocks": fit(plain, data, engine="dask"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = []
    for name, result in results().items():
        path = FOLDER / f"{name}.json"
        result.save(path)
        lines.append(f'"{FOLDER.name}/{path.name}": {json.dumps(answers(load(path)))}')
    (FOLDER / "answers.txt").write_text("{\n" + ",\n".join(lines) + "\n}\n")
