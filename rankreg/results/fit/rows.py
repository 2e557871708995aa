"""The methods of a Fit that give a value for each row."""

from typing import Any, cast

import pandas as pd

from rankreg.arguments import methods_explain_misuse
from rankreg.checks import flag
from rankreg.data.table import Table
from rankreg.inference.analytic import influence
from rankreg.linalg import dense
from rankreg.results.fit.base import FitBase
from rankreg.statistic import Differentiable, Part


@methods_explain_misuse
class RowResults(FitBase):
    @property
    def _rows(self) -> pd.Index:
        sample = self._model.sample
        return sample.index[sample.rows]

    def fitted(self) -> pd.Series:
        """Return the fitted value of each row that was used, under the data's own index.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.fitted().round(3).tolist()[:2]
        [0.849, 0.42]
        """
        return pd.Series(self._ranked("fitted()").fitted(), self._rows, name="fitted")

    def resid(self) -> pd.Series:
        """Return the outcome, or its rank, less the fitted value.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> bool(abs(m.resid().mean()) < 1e-12)
        True
        """
        return pd.Series(self._ranked("resid()").residuals(), self._rows, name="resid")

    def ranks(self) -> pd.DataFrame:
        """Return the ranks of the rows that were used, one column for each marker.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> list(m.ranks())
        ['r(childHeight)', 'r(father)']
        """
        labels = (stage.label for stage in self.plan.stages)
        ranks = dict(zip(labels, self._ranked("ranks()").first.ranks, strict=True))
        return pd.DataFrame(ranks, self._rows, copy=True)

    def model_matrix(self) -> pd.DataFrame:
        """Return the regressors, one column for each coefficient.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> list(m.model_matrix())
        ['Intercept', 'r(father)', 'gender[T.male]']
        """
        matrix = dense(self._ranked("model_matrix()").matrix())
        return pd.DataFrame(matrix, self._rows, self._measure.index.copy(), copy=True)

    def predict(self, new: Any = None) -> pd.Series:
        """Predict the outcome, or its rank, for new rows.

        Parameters
        ----------
        new : table or dict, optional
            Values of the regressors. They are ranked against the fitted sample, so one row is
            enough. A row with a missing value gets NaN, with a warning. A level that the fit never
            saw is an error. Without `new`, this is `fitted`.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.predict({"father": 70, "gender": "female"}).round(3).tolist()
        [0.341]
        """
        if new is None:
            return self.fitted().rename("predicted")
        table = Table.of(new)
        return pd.Series(self._ranked("predict()").predict(table), table.index, name="predicted")

    def influence(self, parts: bool = False) -> Any:
        """Return the influence function: each ranked row's effect on each coefficient, times n.

        Without clusters, the analytic covariance is ``psi.T @ psi / len(psi) ** 2``.

        Parameters
        ----------
        parts : bool
            Return a dict of three tables that add up to it. ``H1`` is the usual robust term.
            ``H2`` is what the row does to the others' residuals, through their ranks on both
            sides. ``H3`` is the rest of what it does through the ranks of the regressors.

        Returns
        -------
        pandas.DataFrame or dict of pandas.DataFrame

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> list(m.influence(parts=True))
        ['H1', 'H2', 'H3']
        """
        model = self._ranked("influence()")

        def table(part: Part | None) -> pd.DataFrame:
            values = influence(model.first, cast(Differentiable, model.value), part)
            return pd.DataFrame(values, model.sample.index, self._measure.index.copy())

        names: tuple[Part, ...] = ("H1", "H2", "H3")
        return {part: table(part) for part in names} if flag("parts", parts) else table(None)
