"""Every result that an earlier release saved gives the table, intervals and tests that it gave."""

import json
import runpy

import pytest
from numpy.testing import assert_allclose

from rankreg import load
from tests.support import REFERENCE

FOLDER = REFERENCE / "results"
RECORDED = {}
for recorded in sorted(FOLDER.glob("*/answers.txt")):
    RECORDED |= json.loads(recorded.read_text())
answers = runpy.run_path(str(FOLDER / "0.2.0" / "make.py"))["answers"]


@pytest.mark.parametrize("name", RECORDED)
def test_a_released_file_gives_the_same_answers(name):
    found = answers(load(FOLDER / name))
    for question, expected in RECORDED[name].items():
        if expected is None:
            assert found[question] is None, question
        else:
            assert_allclose(found[question], expected, rtol=1e-7, atol=1e-12, err_msg=question)


@pytest.mark.parametrize("name", RECORDED)
def test_it_keeps_them_when_it_is_saved_again(name, tmp_path):
    original = load(FOLDER / name)
    original.save(tmp_path / "again.json")
    again = load(tmp_path / "again.json")
    assert_allclose(again.tidy(), original.tidy(), rtol=1e-12)
    if expected := RECORDED[name]["all are equal"]:
        assert again.test("all are equal").p_value == pytest.approx(expected[2], rel=1e-7)
