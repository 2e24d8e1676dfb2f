"""What metrics.json must hold for a run to be opened, compared or summed up. Other keys may hold anything."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from lfopt.errors import InputError
from lfopt.lumigraph import SoftBlend

LARGEST = 1e100  # of a figure; beyond any that a run gives, and far from overflow in a chart
LARGEST_BLEND_SETTING = 1e6  # far beyond any that is fitted, and far from overflow in single precision
_STAGES = ("_flat", "_before", "_after")
_SCORES = [measure + stage for measure in ("psnr", "ssim") for stage in _STAGES]

Rule = Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) <= LARGEST


def _is_figure(value: Any) -> bool:
    """One that is not finite is stored as null."""
    return value is None or _is_number(value)


def _is_count(value: Any) -> bool:
    return isinstance(value, int) and 0 <= value < 2**53


def _is_amount(value: Any) -> bool:
    return _is_number(value) and value >= 0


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


def _is_blend(value: Any) -> bool:
    """A setting that this version does not know is left to `stored_blend`, which asks for an upgrade."""
    usual = asdict(SoftBlend())
    return isinstance(value, dict) and all(
        isinstance(item, (int, float) if isinstance(usual[key], float) else int)
        and (1 if key == "sources" else 0) <= item <= LARGEST_BLEND_SETTING
        for key, item in value.items()
        if key in usual
    )


_SCORED = dict.fromkeys(_SCORES, _is_figure)
_RULES = {
    "backend": _is_text,
    "stop": _is_text,
    "seconds": _is_amount,
    "timing": _optional(lambda value: isinstance(value, dict) and all(map(_is_number, value.values()))),
    "vertices": _is_count,
    "reference": _is_name,
    "blend": _is_blend,
    "cost": _table(before=_is_figure, after=_is_figure),
    "fitted": _table(**_SCORED),
    "held_out": _optional(_table(**_SCORED)),
    **dict.fromkeys(("ground_truth", "true_depth", "health"), _optional(_table())),
    "views": _list(_table(name=_is_name, held_out=lambda value: isinstance(value, bool), **_SCORED)),
    "warnings": _list(_is_text),
    "history": _list(
        _table(iteration=_is_count, level=_is_count, cost=_is_amount, damping=_is_figure, seconds=_is_amount)
    ),
}


def check_metrics(metrics: dict[str, Any]) -> None:
    for key, rule in _RULES.items():
        if not rule(metrics.get(key)):
            raise InputError(
                f"it is damaged: {key} does not hold what a run writes there. Restore it, or repeat the run."
            )
    if metrics["reference"] not in {view["name"] for view in metrics["views"]}:
        raise InputError("it is damaged: the reference view is not among its views. Restore it, or repeat the run.")
