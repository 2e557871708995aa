"""The list of options agrees with the signatures that spell it out."""

import inspect
import re
from dataclasses import fields

from rankreg import Sample, fit
from rankreg.plan.options import DESIGN_OPTIONS, OPTION_NAMES, Options


def keyword_defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind == each.KEYWORD_ONLY}


def test_the_signature_of_fit_has_the_declared_defaults():
    declared = {field.name: field.default for field in fields(Options)}
    assert keyword_defaults(fit).items() <= declared.items()


def test_the_docstring_of_fit_names_every_option():
    words = set(re.findall(r"\w+", fit.__doc__))
    assert set(OPTION_NAMES) <= words


def test_a_second_sample_takes_the_whole_sampling_design():
    assert set(keyword_defaults(Sample)) == set(DESIGN_OPTIONS)
