"""What the public API does: scene files, loading, optimising, the run folder and batches."""
