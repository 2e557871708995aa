"""Reads the units of a design from the table: its clusters, its strata and their populations."""

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Ints, Mask, renumbered
from rankreg.data.levels import LookAlike, combinations, factorize, level_label, spelled_twice
from rankreg.data.table import Table
from rankreg.data.values import is_missing, numbers, plain
from rankreg.errors import DataError, count, listing
from rankreg.plan.options import Options, cluster_columns
from rankreg.sampling.strata import Strata


def read_units(
    table: Table, options: Options, positions: Ints, regressed: Mask
) -> tuple[tuple[Ints, ...], Strata | None, list[LookAlike]]:
    """Return each row's cluster in each dimension, the strata, and labels that may be meant as one.

    `positions` lists the ranked rows of the table, and `regressed` marks the regression's among
    them.
    """
    look_alikes = []
    dimensions = []
    of_strata = [options.strata] if options.strata else []
    for name in of_strata:
        look_alikes += checked_labels(table, name, positions, "strata")[2]
    for cluster in options.clusters:
        by_column = []
        # Clusters lie within strata, so the same label in two strata stands for two clusters.
        for name in [*of_strata, *cluster_columns(cluster, table.columns)]:
            codes, _, pairs = checked_labels(table, name, positions, "cluster")
            by_column.append(codes)
            look_alikes += pairs
        codes = by_column[0] if len(by_column) == 1 else combinations(by_column, len(positions))[0]
        if np.ptp(codes[regressed]) == 0:
            raise DataError(f"the cluster column {cluster!r} has one value. Choose a finer one.")
        dimensions.append(codes)
    strata = _strata(table, options, positions, dimensions) if options.is_stratified else None
    return tuple(dimensions), strata, list(dict.fromkeys(look_alikes))


def _labels(table: Table, name: str, positions: Ints) -> tuple[Ints, pd.Index]:
    """Return the number of each row's label in one column, or -1 for none, and the labels."""
    column = table.column(name).take(positions)
    try:
        codes, labels = factorize(column, sort=False)
    except TypeError:  # lists and other labels that cannot be hashed
        codes, labels = factorize(column.map(repr), sort=False)
    texts = labels.tolist() if labels.dtype.kind == "O" else []
    blank = [code for code, text in enumerate(texts) if isinstance(text, str) and not text.strip()]
    return np.where(is_missing(column) | np.isin(codes, blank), -1, codes), labels


def checked_labels(
    table: Table, name: str, positions: Ints, option: str
) -> tuple[Ints, pd.Index, list[LookAlike]]:
    """Return the number of each row's label, the labels, and any two that may be meant as one."""
    codes, labels = _labels(table, name, positions)
    missing = codes < 0
    if missing.any():
        raise DataError(
            f"the {option} column {name!r} is missing in {count(int(missing.sum()), 'row')}, first "
            f"at index {table.index[positions[missing][0]]}. Label those rows, or remove them."
        )
    pair = spelled_twice(labels)
    return codes, labels, [LookAlike(name, *pair)] if pair else []


def _strata(table: Table, options: Options, positions: Ints, clusters: list[Ints]) -> Strata:
    """Return the strata that have a row of the fit. Their units are counted in the whole table."""
    all_rows = np.arange(len(table.index))
    codes = np.zeros(len(all_rows), dtype=np.intp)
    labels = pd.Index([""])
    if options.strata:
        codes, labels = _labels(table, options.strata, all_rows)
    used = np.unique(codes[positions])
    drawn = _units_drawn(table, options, codes, len(labels))[used]
    names = [level_label(label) for label in labels[used]]
    of_row = renumbered(codes[positions])

    unsampled = np.ones(len(used))
    if options.fpc:
        unsampled = 1 - _sampled_shares(table, options, positions, of_row, drawn, names)
    is_single = (drawn == 1) & (unsampled > 0)
    if options.single_unit == "certainty":
        unsampled[is_single] = 0
    elif options.single_unit == "error" and is_single.any():
        raise _single_unit_error(options, [names[place] for place in np.flatnonzero(is_single)])
    if drawn.sum() == len(drawn):
        raise DataError(
            f"every stratum of {options.strata!r} has a single unit, which leaves no degrees of "
            "freedom. Merge similar strata in pairs, or check that strata= and cluster= are not "
            "swapped."
        )

    if clusters:
        of_unit = np.zeros(clusters[0].max() + 1, dtype=np.intp)
        of_unit[clusters[0]] = of_row
        return Strata(of_unit, np.ones(len(of_unit), dtype=np.intp), drawn, unsampled)
    frequency = table.frequency_at(positions)
    frequency = np.ones(len(positions)) if frequency is None else frequency
    return Strata(of_row, frequency.astype(np.intp), drawn, unsampled)


def _units_drawn(table: Table, options: Options, strata: Ints, count: int) -> Ints:
    """Count each stratum's units. Rows that lack a label of the design are not part of it."""
    frequency = np.ones(len(strata)) if table.frequency is None else table.frequency
    names = [
        name for cluster in options.clusters for name in cluster_columns(cluster, table.columns)
    ]
    labels = np.array(
        [strata, *(_labels(table, name, np.arange(len(strata)))[0] for name in names)]
    )
    in_design = (labels >= 0).all(axis=0) & (frequency > 0)
    if not names:
        return np.bincount(strata[in_design], frequency[in_design], count).astype(np.intp)
    _, first_rows = combinations(list(labels[:, in_design]), int(in_design.sum()))
    return np.bincount(strata[in_design][first_rows], minlength=count)


def _sampled_shares(
    table: Table, options: Options, positions: Ints, of_row: Ints, drawn: Ints, names: list[str]
) -> Floats:
    """Return the share of each stratum's population that was drawn, from the column of fpc=."""
    assert options.fpc is not None
    subject = f"the fpc column {options.fpc!r}"
    values = numbers(plain(table.column(options.fpc)), subject)[positions]
    bad = np.flatnonzero(~(values >= 0))
    if len(bad):
        raise DataError(
            f"{subject} is missing or negative in {count(len(bad), 'row')}, first at index "
            f"{table.index[positions[bad[0]]]}. For a population without limit, write inf."
        )
    by_stratum = np.zeros(len(drawn))
    by_stratum[of_row] = values

    def where(stratum: int | np.intp) -> str:
        return f"stratum {names[stratum]}" if options.strata else "the sample"

    varies = ~np.isclose(values, by_stratum[of_row], rtol=1e-6, atol=0)
    if varies.any():
        raise DataError(
            f"{subject} varies within {where(of_row[varies.argmax()])}. It must hold one number "
            "for each stratum: the units in its population, or the share of them that was drawn."
        )
    if by_stratum.max() <= 1:
        return by_stratum
    too_few = np.flatnonzero(by_stratum < drawn)
    if len(too_few):
        first = too_few[0]
        raise DataError(
            f"{subject} gives {where(first)} a population of {by_stratum[first]:g}, but "
            f"{count(drawn[first], 'cluster' if options.cluster else 'row')} were drawn from it. "
            "Give the number of such units in every stratum, or the share drawn in every stratum."
        )
    return np.asarray(drawn / by_stratum)


def _single_unit_error(options: Options, names: list[str]) -> DataError:
    subject = (
        f"the stratum {names[0]} has" if len(names) == 1 else f"the strata {listing(names)} have"
    )
    return DataError(
        f"{subject} a single {'cluster' if options.cluster else 'row'}, so the variance there "
        "cannot be estimated. If you filtered the table, fit the whole of it with subset=. "
        "Otherwise merge it with a similar stratum, or pass single_unit='certainty' (it adds no "
        "variance) or single_unit='centered' (it is compared with the mean of all units)."
    )
