"""What a user would pick instead of lfopt, set up for `bench_rivals.py`."""
