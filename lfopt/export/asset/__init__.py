"""A light field and its proxy as one GLB file of a chosen size. docs/gltf-extension.md specifies the file."""
