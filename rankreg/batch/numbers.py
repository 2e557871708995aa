"""Numbers with an exponent, which YAML and TOML would take as floats even where they are counts."""

# From here on, a float cannot hold every whole number, so the count might not be as typed.
_LARGEST_EXACT_INTEGER = 2**53


def parse_number(text: str) -> int | float:
    """Return an int for a whole number that has an exponent, such as 1e3, and else a float."""
    value = float(text)
    if "e" in text.lower() and value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER:
        return int(value)
    return value
