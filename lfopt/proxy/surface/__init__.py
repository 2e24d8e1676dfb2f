"""LM on the whole surface of a capture in general position: every vertex free, every view a target."""
