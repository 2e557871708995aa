"""The members by which the maketables package reads a fit."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from rankreg.plan.plan import Plan

_THEIR_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


class MaketablesHooks:
    """A base class of Fit. maketables looks for these names, so neither imports the other."""

    if TYPE_CHECKING:  # Fit provides these.

        @property
        def plan(self) -> Plan: ...
        @property
        def nobs(self) -> int: ...
        @property
        def r_squared(self) -> float: ...
        def _printed_table(self) -> pd.DataFrame: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._printed_table().rename(columns=_THEIR_COLUMNS)
        return table.reindex(columns=list(_THEIR_COLUMNS.values()))

    @property
    def __maketables_depvar__(self) -> str:
        return self.plan.label(self.plan.response)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {
            "vcov_type": self.plan.inference,
            "clustervar": "+".join(self.plan.options.clusters) or None,
        }

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "r2"]

    def __maketables_stat__(self, key: str) -> Any:
        clusters = "+".join(self.plan.options.clusters)
        return {
            "N": self.nobs,
            "r2": self.r_squared,
            "se_type": f"by: {clusters}" if clusters else self.plan.inference,
        }.get(key)
