"""Lets ``python -m rankreg`` run the rankreg command."""

from rankreg.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
