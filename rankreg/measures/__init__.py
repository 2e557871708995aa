"""One module for each measure: its statistic, its labels, and the fits that have it."""
