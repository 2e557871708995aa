"""The plug-in interface of the maketables package."""

from typing import Any

import pandas as pd

from rankreg.results.fit.base import FitBase


class MaketablesPlugin(FitBase):
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
        table = self.tidy().rename(columns=names | {"lower": "ci95l", "upper": "ci95u"})
        return table.reindex(columns=[*names.values(), "ci95l", "ci95u"])

    @property
    def __maketables_depvar__(self) -> str:
        return self.plan.label(self.plan.response)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.plan.inference, "clustervar": self.plan.options.cluster}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def __maketables_stat__(self, key: str) -> Any:
        cluster = self.plan.options.cluster
        return {
            "N": self.nobs,
            "se_type": f"by: {cluster}" if cluster else self.plan.inference,
        }.get(key)
