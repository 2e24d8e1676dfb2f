"""Data sets, images and meshes, to and from files. A reader returns what the files say, and estimates nothing."""

from lfopt.formats.arrays import field_from_arrays
from lfopt.formats.images import png_bytes
from lfopt.formats.layouts.detection import is_data_set, read_field
from lfopt.formats.layouts.transforms import transforms_json
from lfopt.formats.meshes import mesh_bytes, read_mesh, write_mesh
from lfopt.formats.pfm import pfm_bytes, read_pfm

__all__ = [
    "field_from_arrays",
    "is_data_set",
    "mesh_bytes",
    "pfm_bytes",
    "png_bytes",
    "read_field",
    "read_mesh",
    "read_pfm",
    "transforms_json",
    "write_mesh",
]
