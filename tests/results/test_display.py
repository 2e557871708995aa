import numpy as np
import pytest

from rankreg import compare, datasets, fit


def test_the_summary_states_rows_ties_and_inference():
    m = fit("r(childHeight) ~ r(father) + gender", datasets.galton(), cluster="family")
    for phrase in (
        "934 used",
        "931 rows tied, omega = 1",
        "205 clusters",
        "H1 + H2 + H3",
        "0.2629",
    ):
        assert phrase in m.summary()
    assert repr(m.summary()) == repr(m)


@pytest.mark.slow
def test_many_groups_and_long_names_fit_80_columns():
    data = datasets.mobility(28_000)
    data["zone"] = [
        f"a commuting zone with a long name, number {k}" for k in np.arange(28_000) % 700
    ]
    m = fit("r(child) ~ r(father):zone", data)
    summary = m.summary()
    short = repr(m)
    assert max(map(len, summary.splitlines())) <= 80
    assert all(name in summary for name in m.coef().index[::350])
    assert len(short.splitlines()) < 100
    assert "1,400 rows" in short
    test = m.test(" = ".join(m.coef().index[-3:]))
    for result in (m.plan, m.expected_rank(0.25), compare([m, m]), test):
        assert max(map(len, repr(result).splitlines())) <= 80


def test_text_is_escaped_in_html(families):
    families["sex"] = families.sex.map({"f": "<script>", "m": "a\nb & c"})
    m = fit("r(child) ~ r(father):sex", families, subset="age < 44")
    plan = m.update(subset="sex != '<script>'", formula=". ~ r(father)").plan
    for result in (m, m.summary(), m.spearman(), plan, m.spearman().test("[<script>] = 0")):
        assert "<table" in result._repr_html_()
        assert "<script>" not in result._repr_html_()
        assert "&lt;script&gt;" in result._repr_html_()
    assert "sex[a b & c]" in m.summary()


def test_an_exact_fit_is_pointed_out(families):
    assert "exactly" in fit("r(child) ~ r(log(child))", families).summary()


def test_a_transition_matrix_shows_as_a_square(families):
    matrix = fit("r(child) ~ r(father):sex", families).transition_matrix(2)
    lines = repr(matrix).splitlines()
    row = next(number for number, line in enumerate(lines) if line.startswith("m, 2"))
    assert lines[row].split()[2:] == [f"{share:.3f}" for share in matrix.coef()["m", 2]]
    assert lines[row + 1].split() == [f"({se:.3f})" for se in matrix.se()["m", 2]]
    assert "upper" in matrix.summary()


def test_the_note_on_ties_shows_all_three_slopes(families):
    m = fit("r(child_school) ~ r(father_school)", families)
    for omega in (0, 0.5, 1):
        assert f"{m.update(omega=omega).coef().iloc[1]:.4g}" in m.summary().split("Ties matter")[1]


def test_a_group_called_destination_makes_no_matrix(families):
    m = fit("r(child) ~ r(father):destination", families.assign(destination=families.sex))
    assert "upper" in repr(m.spearman())
    assert not m.spearman().plot().images
