"""Two-sided measurement error (Callaway, Li and Murtazashvili): margins, a copula, and measures."""
