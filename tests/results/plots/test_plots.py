import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from rankreg import FormulaError, csranks, datasets, fit, monotonicity_test
from tests.support import HEADLINE, table


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def conditional():
    return fit(HEADLINE, table("cantons"))


@pytest.fixture(scope="module")
def latent():
    formula = "r(log(child)) ~ me(log(father), sd=0.2) | educ"
    return fit(formula, datasets.mobility(300), inference="none")


def test_the_scatter_holds_the_line_and_the_binned_means(families):
    m = fit("r(child) ~ r(father) + age + sex", families)
    given = pyplot.subplots()[1]
    assert m.plot(ax=given) is given
    line, points = given.lines
    assert_allclose(line.get_ydata(), m.expected_rank(line.get_xdata()).coef())
    assert np.polyfit(*points.get_data(), 1)[0] == pytest.approx(m.coef()["r(father)"], abs=0.02)


def test_the_heatmap_has_origins_up_and_destinations_across(families):
    matrix = fit("r(child) ~ r(father)", families).transition_matrix(3)
    assert_allclose(matrix.plot().images[0].get_array(), matrix.coef().unstack())


def bars(ax, series=0):
    """The ends of each horizontal interval, and its point."""
    ends = np.array(ax.collections[series].get_segments())[:, :, 0]
    return np.column_stack([ax.lines[series].get_xdata(), ends])


def test_intervals_are_drawn_where_the_tables_have_them(families):
    m = fit("r(child_school) ~ r(father_school):sex", families)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(bars(m.plot(kind="coefficients")), m.tidy()[columns])
    errors = m.plot(kind="errors")
    ties = m.plot(kind="ties")
    for series, name in enumerate(m.compare_errors()):
        point, lower, _ = bars(errors, series).T
        assert_allclose(point - lower, 1.959964 * m.compare_errors()[name].iloc[2:], rtol=1e-6)
    for series, omega in enumerate([0, 0.5, 1]):
        assert_allclose(bars(ties, series), m.update(omega=omega).tidy()[columns].iloc[2:])
    sets = csranks([1, 3, 2.9], se=[0.1, 0.1, 0.1])
    assert_allclose(bars(sets.plot()), [[1, 1, 2], [2, 1, 2], [3, 3, 3]])


def test_each_group_has_its_own_line_and_band(families):
    m = fit("r(child) ~ r(father):sex", families)
    ax = m.plot()
    for place, sex in enumerate("fm"):
        x, y = ax.lines[2 * place].get_data()
        assert_allclose(y, m.coef()[f"sex[{sex}]"] + x * m.coef()[f"r(father):sex[{sex}]"])
        corners = ax.collections[place].get_paths()[0].vertices
        band = np.unique(corners[np.isclose(corners[:, 0], 0.2), 1])
        assert_allclose(band, m.expected_rank(0.2).confint().loc[sex])


def test_the_diagnostics_of_a_right_model_lie_on_the_grey_lines(conditional):
    lines = conditional.plot(kind="diagnostics").lines
    means = [np.mean(line.get_ydata()) for line in lines]
    assert_allclose(means, [0.1, 0.25, 0.5, 0.75, 0.9] * 2, atol=0.02)


def test_the_curves_of_a_latent_fit(latent):
    x, y = latent.plot().lines[0].get_data()
    assert_allclose(y, latent.coef().iloc[0] + latent.coef().iloc[1] * x)
    cdf = latent.conditional_cdf(4, at=[3.5, 4, 4.5])
    corrected, observed, _ = (line.get_ydata() for line in cdf.plot().lines)
    assert_allclose(corrected, cdf.coef())
    assert 0 < np.ptp(observed) < np.ptp(corrected)  # the error flattens the curve


def test_the_monotonicity_plot_peaks_at_the_statistic(cantons):
    test = monotonicity_test("child ~ father", cantons, reps=99, direction="decreasing")
    curve, critical = test.plot().lines
    assert tuple(curve.get_xydata()[curve.get_ydata().argmax()]) == (
        test.location["father"],
        test.statistic,
    )
    assert critical.get_ydata()[0] == test.critical_value()


def test_every_picture_renders_whatever_the_labels(cantons, conditional, latent):
    cantons["canton"] = cantons.canton.replace({"GE": r"$\nope{$", "BE": "_hidden"})
    grouped = fit("r(child) ~ r(father):canton", cantons)
    pictures = [
        *(grouped.plot(kind=kind) for kind in ("ranks", "coefficients", "errors", "ties")),
        grouped.transition_matrix(2).plot(),
        grouped.expected_rank(0.25).rank_sets().plot(),
        conditional.plot(kind="diagnostics"),
        conditional.decompose().plot(),
        fit("r(child) ~ educ", cantons).plot(),
        latent.plot(),
        latent.conditional_cdf(4, at=[3.5, 4, 4.5]).plot(),
        latent.conditional_quantile([0.1, 0.5, 0.9], at=4).plot(),
        csranks(np.arange(200), se=np.full(200, 5), reps=100).plot(),
        monotonicity_test("child ~ father | canton", cantons, reps=99).plot(),
    ]
    for ax in pictures:
        ax.figure.canvas.draw()
        assert ax.get_title()
        assert ax.get_xlabel()
    assert len(pictures[0].get_legend().texts) == cantons.canton.nunique()
    with pytest.raises(FormulaError, match="every rank in this fit is exact"):
        grouped.plot(kind="diagnostics")
