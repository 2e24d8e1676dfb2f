"""Small triangle meshes from photographs, for light-field rendering."""
