"""Syntax tree and options to a frozen Plan. Every rule that needs no data lives here."""
