"""Fits a regression on ranks by blocks of rows, so that the table need not fit in memory.

Every step of such a regression is a sum over the rows. A *pass* reads all blocks once, and adds up
what each of them gives. Within a block, the ordinary code builds the design and the derivatives.

Start with `BlockModel.of`, in model.py, which lists the passes:

1. outline.py counts the rows, and keeps a few that show every level of every category.
2. ranking.py samples each ranked variable, and then sums the weights in bins between its quantiles.
3. regression.py sums the products of the columns, which give the coefficients.
4. covariance.py tabulates the corrections for ranking, and then sums the squared influences.

source.py says where blocks come from, passes.py hands them to Dask, and rows.py chooses the rows of
each. learning.py serves terms such as poly(age, 2). The measures are in measures/.
"""
