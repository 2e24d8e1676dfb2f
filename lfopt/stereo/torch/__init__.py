"""The matching costs in torch operations. The CPU's kernels define them, and hold their constants."""
