"""The photometric term: how far some views, the targets, differ from their renderings through the mesh."""
