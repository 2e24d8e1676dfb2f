"""What `import lfopt` offers and the commands call: load, optimize, render, results and settings."""
