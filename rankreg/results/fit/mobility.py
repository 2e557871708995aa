"""The methods of a Fit that give the measures of mobility."""

from collections.abc import Sequence

from rankreg.arguments import methods_explain_misuse
from rankreg.model.decompose import decomposition
from rankreg.plan.measures import checked
from rankreg.results.estimates import Estimates
from rankreg.results.fit.base import FitBase


@methods_explain_misuse
class MobilityMeasures(FitBase):
    def expected_rank(self, p: float | Sequence[float], regressor: str | None = None) -> Estimates:
        """Return the expected rank of the outcome at rank `p` of the regressor, in each group.

        The other regressors are averaged over the group's rows, and the standard error allows
        for that. For an outcome that is not ranked, this is its expected value.

        Parameters
        ----------
        p : float or list of float
            From 0 to 1. Chetty and others' absolute upward mobility is ``p=0.25``.
        regressor : str, optional
            Which ranked regressor, such as ``"r(mother)"``. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.expected_rank([0.25, 0.75]).coef().round(3).to_dict()
        {0.25: 0.444, 0.75: 0.575}
        """
        (points,) = checked("expected_rank", p=p)
        return self._estimates(self._model.expected_rank(points, regressor))

    def spearman(self, regressor: str | None = None) -> Estimates:
        """Return Spearman's rank correlation between the outcome and a regressor, in each group.

        With ties, controls or groups, this is not the slope. Ties follow the fit's ``omega``.
        A group's rows are ranked among themselves; conditional ranks stay as they are.

        Parameters
        ----------
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.update(omega=0.5).spearman().coef().round(3).tolist()
        [0.25]
        """
        return self._estimates(self._model.spearman(regressor))

    def transition_matrix(self, bins: int = 5, regressor: str | None = None) -> Estimates:
        """Return the chance of each bin of the outcome, given each bin of the regressor.

        Ties that straddle an edge are split in proportion. A ``cr`` fit uses its conditional
        ranks. The errors come from a bootstrap, which runs when they are first asked for.

        Parameters
        ----------
        bins : int
            5 for quintiles, 10 for deciles.
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Returns
        -------
        Estimates
            Indexed by ``origin`` and ``destination``, both from 1, after any groups.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.transition_matrix(2).coef().unstack().round(2).to_numpy().tolist()
        [[0.57, 0.43], [0.43, 0.57]]
        """
        (bins,) = checked("transition_matrix", bins=bins)
        return self._estimates(self._model.transition_matrix(bins, regressor))

    def upward_mobility(
        self, bins: int = 4, delta: float = 0, regressor: str | None = None
    ) -> Estimates:
        """Return the share whose outcome ranks above their regressor, for each bin of origin.

        A rise is judged on the fit's own ranks. Bins and errors are as in `transition_matrix`.

        Parameters
        ----------
        bins : int
            The number of bins of the regressor's rank. With 1, all rows are taken together.
        delta : float
            Count only a rise of more than this, on the scale from 0 to 1.
        regressor : str, optional
            Which ranked regressor. The default is the first.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("r(childHeight) ~ r(father) + gender", datasets.galton())
        >>> m.upward_mobility(2).coef().round(2).tolist()
        [0.69, 0.28]
        """
        bins, delta = checked("upward_mobility", bins=bins, delta=delta)
        return self._estimates(self._model.upward_mobility(bins, delta, regressor))

    def decompose(self) -> Estimates:
        """Split overall persistence into its parts within and between groups.

        Returns
        -------
        Estimates
            For ``cr(y) ~ cr(x) | a``: ``overall``, ``within``, ``between``, ``within_share``, and
            the two parts of between, ``between_means`` and ``between_covariances``. For
            ``r(y) ~ cr(x | a) + a``: the shares of variance ``conditional_rank``, ``covariates``
            and ``unexplained``.

        Examples
        --------
        >>> from rankreg import datasets, fit
        >>> m = fit("cr(childHeight) ~ cr(father) | gender", datasets.galton())
        >>> m.decompose().coef()[["overall", "within"]].round(2).tolist()
        [0.25, 0.4]
        """
        return self._estimates(decomposition(self._ranked("decompose()")))
