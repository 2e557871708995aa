"""Results as text, Markdown, LaTeX, HTML and CSV.

Start at `report.py` for the summary of one result, whose opening lines come from `facts.py`. For
several results side by side, start at `comparison.py`. Both give grids of text to `formats.py`.
"""
