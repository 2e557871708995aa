"""Results as JSON files.

Start at `saving.py`, which says what a file holds. `reading.py` reads the files of every release
back, and `records.py` turns tables into plain data.
"""
