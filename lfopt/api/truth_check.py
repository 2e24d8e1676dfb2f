"""Finds truth that cannot be scored against, so that it costs a warning and never a fit."""

from dataclasses import replace

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.true_depth import ignored_truth
from lfopt.metrics.depth import own_truth
from lfopt.scene import LightField, View
from lfopt.scene.truth import TrueDepth
from lfopt.threads import thread_map


def with_usable_truth(field: LightField, files_too: bool = False) -> LightField:
    """`field` without the true depths that cannot be read or do not fit their views.

    A reader has checked its own files, which are read again only with `files_too`.
    """

    def fault(view: View) -> str | None:
        read = field.true_depth.get(view.name)
        if read is None or (isinstance(read, TrueDepth) and not files_too):
            return None
        try:
            np.isfinite(own_truth(field, view)[1])
        except InputError as error:
            return str(error)
        except Exception as error:  # a script's own function may raise anything
            return f"The true depth of {view.name} cannot be read: {error!r}."
        return None

    found = zip(field.views, thread_map(fault, field.views), strict=True) if field.true_depth else ()
    faults = {view.name: text for view, text in found if text}
    if not faults:
        return field
    usable = {name: read for name, read in field.true_depth.items() if name not in faults}
    return replace(field, true_depth=usable, warnings=field.warnings + ignored_truth(list(faults.values())))
