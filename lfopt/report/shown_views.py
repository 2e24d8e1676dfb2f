"""Which few of the scored views a page shows."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from lfopt.formats.text import in_natural_order


def shown_views(runs: Sequence[Mapping[str, Any]], count: int) -> list[str]:
    """The names of at most `count` views that all `runs` have in their metrics.

    Those that the most runs held out come first: a typical one, which has the median score, and then others from the
    worst to the best. The rest only fill up.
    """
    tables = [{view["name"]: view for view in metrics["views"]} for metrics in runs]
    names = in_natural_order(set(tables[0]).intersection(*tables))
    if not names:
        return []
    scores = {name: [table[name]["psnr_after"] for table in tables] for name in names}
    names = [name for name in names if None not in scores[name]] or names
    held_out = {name: sum(table[name]["held_out"] for table in tables) for name in names}
    names.sort(key=lambda name: -held_out[name])
    ranked = [name for name in names if held_out[name] == held_out[names[0]]]
    rest = names[len(ranked) :]
    ranked.sort(key=lambda name: fmean(score or 0 for score in scores[name]))
    typical = ranked.pop((len(ranked) - 1) // 2)
    places = np.linspace(0, len(ranked) - 1, min(len(ranked), count - 1)).round().astype(int)
    return [typical, *(ranked[place] for place in places), *rest][:count]
