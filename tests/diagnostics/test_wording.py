import re
from pathlib import Path

import rankreg
from rankreg.diagnostics import wording
from rankreg.diagnostics.wording import NOTES, PARTS, WARNINGS, Finding


def test_every_finding_has_words_and_all_words_are_used():
    paths = set(Path(rankreg.__file__).parent.rglob("*.py")) - {Path(wording.__file__)}
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    kinds = [*WARNINGS, *NOTES, *PARTS]
    assert len(set(kinds)) == len(kinds)
    assert set(re.findall(r'Finding\(\s*"(\w+)"', source)) <= set(kinds)
    assert [kind for kind in kinds if f'"{kind}"' not in source] == []


def test_a_user_s_text_is_never_read_as_a_template():
    assert str(Finding("single_level", label="{label.__class__}")).startswith(
        "{label.__class__} has"
    )
