"""Bundle adjustment: all poses, points and intrinsics together."""
