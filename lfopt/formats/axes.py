"""The order of a light-field array's axes, as letters.

`u` counts the rows of views and `v` their columns, or `n` all views in the order in which they were taken. `y` and `x`
count pixels down and across, and `c` channels.
"""

from lfopt.errors import InputError

USUAL = "uvyxc"
CHANNELS = (1, 2, 3, 4)  # grey or colour, and alpha or a weight
_SMALLEST_PICTURE = 32  # pixels a side, from which two axes are taken for a picture though the views are more
_WIDEST_GRID = 33  # views a side; more along one axis are a sequence


def spelled_axes(text: object) -> str:
    """The letters of `text`, which may have separators, and `h` and `w` for `y` and `x`."""
    letters = "".join(filter(str.isalnum, str(text).lower())).translate(str.maketrans("hw", "yx"))
    views = set(letters) - set("yxc")
    is_whole = len(set(letters)) == len(letters) and set("yx") <= set(letters)
    if not isinstance(text, str) or not is_whole or views not in ({"u", "v"}, {"u"}, {"v"}, {"n"}):
        raise InputError(
            f"axes must be one letter for each axis of the array, such as {USUAL}, not {text!r}: u and v for the rows "
            "and columns of views, or n for a sequence of them, y and x for pixels, and c for channels."
        )
    return letters


def axes_of(shape: tuple[int, ...], given: str | None) -> str:
    """The `given` order, checked, or else the only one that the shape allows."""
    if given is not None:
        axes = spelled_axes(given)
        if len(axes) != len(shape) or ("c" in axes and shape[axes.index("c")] not in CHANNELS):
            raise InputError(
                f"the axes {axes} do not fit an array shaped {shape}. Give a letter for each axis with `axes=...`, "
                "and c for that of 1 to 4 channels."
            )
        return axes
    orders = possible_axes(shape)
    if len(orders) != 1:
        choices = " or ".join(f"`axes={order!r}`" for order in orders) or f"`axes=...`, as in {USUAL}"
        raise InputError(
            f"the shape {shape} does not tell the order of the axes. Give it with {choices}: u and v are the rows and "
            "columns of views, or n a sequence of them, y and x count pixels down and across, and c channels."
        )
    return orders[0]


def possible_axes(shape: tuple[int, ...]) -> list[str]:
    """The orders in use that fit `shape`. A picture has more pixels along each side than a grid has views."""

    def fits(order: str) -> bool:
        sizes = dict(zip(order, shape, strict=True))
        side, views = min(sizes["y"], sizes["x"]), [sizes[letter] for letter in "uvn" if letter in sizes]
        is_picture = side > max(*views, 4) or (side >= _SMALLEST_PICTURE and order[0] in "nu" and order[-3:] == "yxc")
        return is_picture and sizes.get("c", 1) in (1, 3, 4) and max(views) > 1

    def is_square(order: str) -> bool:
        return "u" in order and shape[order.index("u")] == shape[order.index("v")]

    # MATLAB's arrays have their axes reversed in an HDF5 file, so `cxyvu` is as likely there as `cyxuv`.
    in_use = {
        5: (USUAL, "uvcyx", "cuvyx", "yxcuv", "yxuvc", "cyxuv", "cxyvu", "uyvxc", "yuxvc"),
        4: ("nyxc", "ncyx", "yxcn", "uvyx", "yxuv"),
    }
    orders = [order for order in in_use.get(len(shape), ()) if fits(order)]
    if len(shape) == 4:
        return [order for order in orders if "n" in order or max(shape[order.index("u") :][:2]) <= _WIDEST_GRID]
    return list(filter(is_square, orders)) or orders
