"""python -m tests.manual [PATH ...] runs the manual's examples, and stores what they show."""

import argparse
import os
from pathlib import Path

from tests.manual import notebooks, pages

os.environ["MPLBACKEND"] = "Agg"
parser = argparse.ArgumentParser(prog="python -m tests.manual", description=__doc__)
parser.add_argument("paths", nargs="*", type=Path, help="by default, all pages and notebooks")
for path in parser.parse_args().paths or [*pages.PAGES, *notebooks.NOTEBOOKS]:
    print(path, flush=True)
    refresh = notebooks.refresh if path.suffix == ".ipynb" else pages.refresh
    refresh(path.resolve())
