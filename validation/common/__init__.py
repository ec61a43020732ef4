"""Real scans, outside answers and scoring, shared by the validation scripts, the benchmarks and the tests."""
