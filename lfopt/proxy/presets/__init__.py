"""The presets: each decides the start, and the problem on each level."""
