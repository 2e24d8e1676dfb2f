"""The parts of `lfopt.evaluate`: what is scored, on what, and the files that come of it."""
