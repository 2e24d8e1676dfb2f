"""What metrics.json and scores.json must hold to be compared or summed up. Other keys may hold anything."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from lfopt.errors import InputError
from lfopt.lumigraph import SoftBlend

LARGEST = 1e100  # of a figure; beyond any that a run gives, and far from overflow in a chart
LARGEST_BLEND_SETTING = 1e6  # far beyond any that is fitted, and far from overflow in single precision
_STAGES = ("_flat", "_before", "_after")

Rule = Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) <= LARGEST


def _is_figure(value: Any) -> bool:
    """One that is not finite is stored as null."""
    return value is None or _is_number(value)


def _is_count(value: Any) -> bool:
    return isinstance(value, int) and 0 <= value < 2**53


def _is_amount(value: Any) -> bool:
    return _is_number(value) and value > -1  # rounding may leave one just below 0


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_name(value: Any) -> bool:
    """It names a file too. A file name's bytes that are not UTF-8 are the only surrogates that one can hold."""
    return (
        _is_text(value)
        and 0 < len(value) < 1024
        and not any(c == "\0" or "\ud800" <= c < "\udc80" or "\udd00" <= c <= "\udfff" for c in value)
    )


def _table(**rules: Rule) -> Rule:
    """These keys, and a figure under any other that ends in a stage."""
    return lambda value: (
        isinstance(value, dict)
        and all(key in value and rule(value[key]) for key, rule in rules.items())
        and all(_is_figure(item) for key, item in value.items() if key.endswith(_STAGES))
    )


def _list(rule: Rule) -> Rule:
    return lambda value: isinstance(value, list) and all(map(rule, value))


def _optional(rule: Rule) -> Rule:
    return lambda value: value is None or rule(value)


def _is_direction(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 3 and all(_is_number(x) and abs(x) < 2 for x in value)


def _is_blend(value: Any) -> bool:
    """A setting that this version does not know is left to `stored_blend`, which asks for an upgrade."""
    usual = asdict(SoftBlend())
    return isinstance(value, dict) and all(
        _optional(_is_direction)(item)
        if key == "zenith"
        else isinstance(item, (int, float) if isinstance(usual[key], float) else int)
        and (1 if key == "sources" else -LARGEST_BLEND_SETTING) <= item <= LARGEST_BLEND_SETTING
        for key, item in value.items()
        if key in usual
    )


def _is_protocol(value: Any) -> bool:
    counts = dict.fromkeys(("fitted_views", "held_out_views", "scored_views", "twins_left_out"), _is_count)
    words = dict.fromkeys(("scored_on", "background", "truth_view", "truth_size"), _optional(_is_text))
    is_whole = _table(**counts, **words, split=_is_text, picture_size=_is_text, weighting=_is_text)
    return is_whole(value) and isinstance(value.get("cutouts", False), bool)  # earlier runs lack that key


_RULES: dict[str, Rule] = {
    **dict.fromkeys(("backend", "stop"), _is_text),
    "seconds": _is_amount,
    "timing": lambda value: isinstance(value, dict) and all(map(_is_number, value.values())),
    "vertices": _is_count,
    "reference": _is_name,
    "blend": _is_blend,
    "settings": _table(),
    "protocol": _is_protocol,
    "cost": _table(before=_is_figure, after=_is_figure),
    **dict.fromkeys(("fitted", "held_out"), _optional(_table(psnr_after=_is_figure))),
    **dict.fromkeys(("ground_truth", "true_depth", "health"), _optional(_table())),
    "views": _list(_table(name=_is_name, held_out=lambda value: isinstance(value, bool), psnr_after=_is_figure)),
    "passers_by": _list(_table(name=_is_name, percent=_is_amount)),
    "subject": _optional(_table(up=_is_direction, level=_is_number)),
    "warnings": _list(_is_text),
    "notes": _list(_is_text),
    "history": _list(
        _table(iteration=_is_count, level=_is_count, cost=_is_amount, damping=_is_figure, seconds=_is_amount)
    ),
}


def check_metrics(metrics: dict[str, Any]) -> None:
    """Checks the keys that are there. Which must be is the reader's to say."""
    faulty = [key for key, rule in _RULES.items() if key in metrics and not rule(metrics[key])]
    has_pictures = "blend" in metrics or metrics.get("fitted") or metrics.get("held_out")  # a rival's maps have none
    if faulty or (has_pictures and not metrics["views"]):
        key = faulty[0] if faulty else "views"
        raise InputError(f"it is damaged: {key} does not hold what lfopt writes there. Restore it, or repeat the run.")
