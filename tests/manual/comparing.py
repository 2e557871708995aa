"""Whether a stored output is still true. Another machine may round a last digit the other way."""

import re

_NUMBER = re.compile(r"-?\d+\.(\d+)")


def agree(stored, fresh):
    """Say whether two texts have the same words, and numbers one last digit apart at most."""
    if _NUMBER.sub("#", stored).split() != _NUMBER.sub("#", fresh).split():
        return False
    pairs = zip(_NUMBER.finditer(stored), _NUMBER.finditer(fresh), strict=True)
    return all(
        abs(float(old[0]) - float(new[0])) <= 1.001 * 10 ** -min(len(old[1]), 6)
        for old, new in pairs
    )
