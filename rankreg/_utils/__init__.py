"""Small helpers that know nothing about regressions, and that any package may import."""
