"""The bytes of STL and 3MF files, which slicers read in millimetres with z up."""

import io
import struct
import zipfile

import numpy as np

from lfopt.formats.mesh_encoding import Texture
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit

PRINT_SUFFIXES = (".stl", ".3mf")

_STL_HEADER = b"Binary STL from lfopt".ljust(80)  # one that began with "solid" would be taken for text
_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])

# A 3MF is a ZIP archive after the Open Packaging Conventions. The texture is of its materials extension.
_MODEL, _TEXTURE = "3D/3dmodel.model", "3D/Textures/photographs.jpg"
_OPC, _3MF = "http://schemas.openxmlformats.org/package/2006", "http://schemas.microsoft.com/3dmanufacturing"
_XML = '<?xml version="1.0" encoding="UTF-8"?>\n'
_CONTENT_TYPES = f"""{_XML}<Types xmlns="{_OPC}/content-types">
<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>
<Default Extension="model" ContentType="application/vnd.ms-package.3dmanufacturing-3dmodel+xml"/>
<Default Extension="jpg" ContentType="application/vnd.ms-package.3dmanufacturing-3dmodeltexture"/>
</Types>
"""


def stl_bytes(mesh: Mesh) -> bytes:
    facets = np.zeros(len(mesh.faces), _STL_FACET)
    facets["normal"], facets["corners"] = unit(mesh.area_normals()), mesh.vertices[mesh.faces]
    return _STL_HEADER + struct.pack("<I", len(facets)) + facets.tobytes()


def three_mf_bytes(mesh: Mesh, texture: Texture) -> bytes:
    """The extension is not marked as required, so a slicer that knows no textures still reads the shape."""
    parts = {
        "[Content_Types].xml": _CONTENT_TYPES,
        "_rels/.rels": _relationship(_MODEL, "3dmodel"),
        "3D/_rels/3dmodel.model.rels": _relationship(_TEXTURE, "3dtexture"),
        _MODEL: _model(mesh, texture),
    }
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so the same model gives the same bytes.
        for name, text in parts.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
        archive.writestr(zipfile.ZipInfo(_TEXTURE), texture.jpeg())
    return file.getvalue()


def _relationship(part: str, kind: str) -> str:
    return f"""{_XML}<Relationships xmlns="{_OPC}/relationships">
<Relationship Id="rel0" Target="/{part}" Type="{_3MF}/2013/01/{kind}"/>
</Relationships>
"""


def _model(mesh: Mesh, texture: Texture) -> str:
    _, uv, torn_faces = texture.torn(mesh.faces)
    places = "\n".join(f'<m:tex2coord u="{u:.7f}" v="{1 - v:.7f}"/>' for u, v in uv.tolist())  # v runs upwards
    vertices = "\n".join(f'<vertex x="{x:.9g}" y="{y:.9g}" z="{z:.9g}"/>' for x, y, z in mesh.vertices.tolist())
    triangles = "\n".join(
        f'<triangle v1="{a}" v2="{b}" v3="{c}" pid="2" p1="{p}" p2="{q}" p3="{r}"/>'
        for a, b, c, p, q, r in np.hstack([mesh.faces, torn_faces]).tolist()
    )
    return f"""{_XML}<model unit="millimeter" xmlns="{_3MF}/core/2015/02" xmlns:m="{_3MF}/material/2015/02">
<metadata name="Application">lfopt</metadata>
<resources>
<m:texture2d id="1" path="/{_TEXTURE}" contenttype="image/jpeg" tilestyleu="clamp" tilestylev="clamp"/>
<m:texture2dgroup id="2" texid="1">
{places}
</m:texture2dgroup>
<object id="3" type="model" pid="2" pindex="0">
<mesh>
<vertices>
{vertices}
</vertices>
<triangles>
{triangles}
</triangles>
</mesh>
</object>
</resources>
<build><item objectid="3"/></build>
</model>
"""
