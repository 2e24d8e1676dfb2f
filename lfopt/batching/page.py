"""A batch's index.html."""

import html
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined

from lfopt.batching.row import Row
from lfopt.batching.tasks import PLOT
from lfopt.report.tables import Table
from lfopt.report.wording import stage_times
from lfopt.runs.files import METRICS, REPORT, thumbnail_file


def index_html(rows: Sequence[Row], scores: Table, files: Sequence[str], folder: Path) -> bytes:
    """The `scores`, links to the `files` beside the page, and thumbnails that link to each run's report."""

    def address(row: Row, file: str) -> str:
        return f"./{quote(row.scene, safe='')}/{file}"

    cards = [
        {
            "row": row,
            "link": address(row, REPORT if (folder / row.scene / REPORT).is_file() else METRICS),
            "pictures": {stage: address(row, thumbnail_file(stage)) for stage in ("before", "after")},
        }
        for row in rows
        if row.status == "done"
    ]
    head, body, footer = scores.printed(html.escape, "<b>{}</b>")
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = environment.get_template("index.html").render(
        {status: [row for row in rows if row.status == status] for status in ("failed", "unfinished")},
        title=folder.resolve().name,
        total=len(rows),
        cards=cards,
        tables=[name for name in files if name != PLOT],
        plot=PLOT if PLOT in files else None,
        head=head,
        body=body,
        footer=footer,
        kinds=["" if column.decimals is None else "number" for column in scores.columns],
        caption=scores.caption(),
        stage_times=stage_times,
    )
    return page.encode(errors="replace")
