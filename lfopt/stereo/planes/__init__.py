"""The planes of a scene, shared by all views: where they lie, how far they reach, and which pixels show them."""
