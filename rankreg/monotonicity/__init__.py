"""The test of stochastic monotonicity (Lee, Linton and Whang)."""
