"""The report of a result."""

from pathlib import Path

from lfopt.report.run_page import RunContent, run_page
from lfopt.report.viewer import ViewerScene
from lfopt.runs.result import Result


def report_html(result: Result) -> str:
    """The text of report.html. It reuses the pictures that the scores were measured on."""
    fit, renderers = result.fit, result.renderers
    meshes = {stage: renderer.mesh for stage, renderer in renderers.items()}
    if renderers["flat"] is renderers["before"]:
        del meshes["flat"]
    content = RunContent(
        title=_title(result),
        metrics=result.metrics,
        settings=result.settings.table(),
        scene=ViewerScene(result.field.views, result.held_out, fit.reference, meshes, fit.blend),
        scored=result.scored_views,
        depths=result.depths,
        true_depth=result.true_depth,
        grid=result.field.grid,
    )
    return run_page(content)


def _title(result: Result) -> str:
    """What the scene is called."""
    path: Path | None = result.field.path
    if path is not None:
        return (path.parent if path.is_file() else path).resolve().name
    if result.field.format == "synthetic":
        return str((result.settings.synthetic or {}).get("scene", "Synthetic scene"))
    return "Light field"
