"""A textured model on a page: in its run's report, or alone."""

import re

from lfopt.report.embedding import as_base64
from lfopt.report.site import module_text
from lfopt.report.templates import fill

_MODEL_DATA = re.compile(r'(<script type="model/gltf-binary" id="model-data">)[^<]*')


def model_page(glb: bytes, title: str, report: str) -> str:
    """`report` with the model in it, or a page of the model alone if `report` has no place for one."""
    page = report if _MODEL_DATA.search(report) else fill("model-alone.html", title=title, module=module_text())
    return _MODEL_DATA.sub(lambda found: found[1] + as_base64(glb), page, count=1)
