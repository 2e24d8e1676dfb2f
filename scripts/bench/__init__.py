"""The benchmarks. Run one with `python scripts/bench NAME`."""
