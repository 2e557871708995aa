"""The rankreg command.

Start reading at `program.main`. It parses the arguments (`arguments.py`, from the lists in
`flags.py`), and calls one function of `commands.py`. `output.py` formats the result and delivers
it, and `streams.py` writes to stdout and stderr.

Only `commands.py` and `output.py` import pandas and NumPy. They are loaded after the arguments
have been parsed, so that ``--help`` answers at once.
"""

from rankreg.cli.program import main

__all__ = ["main"]
