import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from rankreg import FormulaError, csranks, datasets, fit, monotonicity_test
from tests.support import HEADLINE


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_scatter_holds_the_line_and_the_binned_means(families):
    m, given = fit("r(child) ~ r(father) + age + sex", families), pyplot.subplots()[1]
    assert m.plot(ax=given) is given
    line, points = given.lines
    assert_allclose(line.get_ydata(), m.expected_rank(line.get_xdata()).coef())
    assert np.polyfit(*points.get_data(), 1)[0] == pytest.approx(m.coef()["r(father)"], abs=0.02)


def test_the_heatmap_has_origins_up_and_destinations_across(families):
    matrix = fit("r(child) ~ r(father)", families).transition_matrix(3)
    assert_allclose(matrix.plot().images[0].get_array(), matrix.coef().unstack())


def test_every_picture_renders_whatever_the_labels(cantons):
    cantons["canton"] = cantons.canton.replace({"GE": r"$\nope{$", "BE": "_hidden"})
    grouped, conditional = fit("r(child) ~ r(father):canton", cantons), fit(HEADLINE, cantons)
    latent = fit(
        "r(log(child)) ~ me(log(father), sd=0.2) | educ", datasets.mobility(300), inference="none"
    )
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
