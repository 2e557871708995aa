"""Time and peak memory, each case beside its baseline. Run: python -m tests.benchmarks"""
