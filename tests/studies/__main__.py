import argparse
import importlib

from tests.studies.runner import Runner

STUDIES = [
    "alarms",
    "coverage",
    "conditional",
    "conditional_tables",
    "designs",
    "measurement_error",
    "monotonicity",
    "places",
    "practice",
    "rank_sets",
    "size",
    "small_samples",
    "surveys",
    "true_values",
]

parser = argparse.ArgumentParser(description="Print the tables of docs/validation.md.")
parser.add_argument("study", choices=STUDIES)
parser.add_argument("--share", type=float, default=1.0, help="run this share of the samples")
parser.add_argument("--jobs", type=int, default=-1)
args = parser.parse_args()
importlib.import_module(f"tests.studies.{args.study}").main(Runner(args.share, args.jobs))
