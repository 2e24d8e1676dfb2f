"""The ES module that shows an asset in a browser, and the folder that a static host serves.

The module is joined from the files in assets/module/, with the library's constants as its `library.js`, so that the two
renderers cannot drift apart in their numbers.
"""

import json
import re
from dataclasses import fields
from typing import Any

from lfopt.export.asset import extension
from lfopt.lumigraph import Blend, SoftBlend, blends, exposure, own_depths, soft, source_choice, weights
from lfopt.report import colours, pictures
from lfopt.report.templates import asset_folder, fill

MOST_BLENDED = 30  # WebGL 2 promises uniforms for no more
BANNER = "// lfopt.js shows lfopt's light fields: the element <lfopt-viewer>, and a plugin for three.js. MIT licence.\n"

# By module, the constants that the scripts and shaders share with the library.
CONSTANTS = {
    own_depths: "WIDENING FARTHEST_OFFSET QUORUM ABSTAINING",
    pictures: "CLAY WIRE LIGHT AMBIENT HEADLIGHT KEY_LIGHT",
    colours: "DEPTH_RAMP",
}
PLAIN_CONSTANTS = {weights: "COINCIDENT FLOOR FEATHER LEAST_ALPHA OCCLUSION_BEGINS OCCLUSION_ENDS HIDDEN_WEIGHT"}
SOFT_CONSTANTS = {
    blends: "LAYER_RADIUS LEAST_PARALLAX OVERHANG LEAST_ANGLE SPREAD_RIDGE LEAST_FACTOR LEAST_SEEN HIDDEN_TRUST "
    "ENOUGH_TRUST DOUBT SKY_PARALLAX SKY_BAND SKY_HIDDEN SKY_FILL SKY_DIP SKY_MARGIN BLOWN_OUT HALO FULL_TRUST_FADE",
    source_choice: "PROBES RUNNERS_UP FADE ROUNDS PROBE_FEATHER PROBE_HIDDEN_BY EMPTY_PROBE LEVELLING "
    "STEADY_LEVELLING STEADY_ROUNDS",
    exposure: "THUMBNAIL_SIDE DARK CLIPPED OUTLIER REWEIGHTINGS PRIOR EVENING",
    soft: "LIT",
}

_IMPORT = re.compile(r'^(import|export) (\{[^}]*\}) from "\./([\w.-]+)";\n', re.MULTILINE)


def site_files(glb: bytes, title: str) -> dict[str, bytes]:
    """By name, the files of a page that shows `glb`. They refer to each other by relative URLs alone."""
    texts = {"index.html": fill("site.html", title=title), "lfopt.js": module_text(), "lfopt.d.ts": _read("lfopt.d.ts")}
    return {name: text.encode() for name, text in texts.items()} | {"scene.glb": glb}


def module_text() -> str:
    """lfopt.js. Its files share one scope there, so no two may give a name to different things."""
    joined = {"library.js": "".join(f"const {name} = {json.dumps(value)};\n" for name, value in _library().items())}

    def join(name: str) -> None:
        if name not in joined:
            text = _read(name)
            for _, _, imported in _IMPORT.findall(text):
                join(imported)
            text = _IMPORT.sub(lambda found: f"export {found[2]};\n" if found[1] == "export" else "", text)
            joined[name] = re.sub(r"^export (?!\{)", "", text, flags=re.MULTILINE)

    join("index.js")
    return BANNER + "\n".join(joined.values())


def _read(name: str) -> str:
    return (asset_folder() / "module" / name).read_text(encoding="utf-8")


def _library() -> dict[str, Any]:
    def shared(table: dict[Any, str]) -> dict[str, Any]:
        return {name: getattr(module, name) for module, names in table.items() for name in names.split()}

    switches = {"cutouts", "steady", "zenith", *(field.name for field in fields(Blend))}
    parameters = [field.name for field in fields(SoftBlend) if field.name not in switches]
    shaders = sorted(file.name for file in (asset_folder() / "module").iterdir() if file.name.endswith(".glsl"))
    return {
        "EXTENSION": extension.NAME,
        "VERSION": extension.VERSION,
        "MOST_BLENDED": MOST_BLENDED,
        "CONSTANTS": shared(CONSTANTS),
        "PLAIN_CONSTANTS": shared(PLAIN_CONSTANTS),
        "SOFT_CONSTANTS": shared(SOFT_CONSTANTS),
        "BLEND_PARAMETERS": {name.upper(): re.sub("_(.)", lambda found: found[1].upper(), name) for name in parameters},
        "SHADERS": {name.removesuffix(".glsl"): _read(name) for name in shaders},
        "STYLES": _read("element.css"),
    }
