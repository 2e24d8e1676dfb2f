"""A bounding volume hierarchy: a binary tree of axis-aligned boxes over a mesh's faces."""

from typing import NamedTuple

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only, subroutine
from lfopt.threads import for_ranges, thread_map

LEAF_SIZE = 8  # the most faces in a leaf; trades the depth of the tree against the tests in each leaf
BRANCHES, SMALLEST_BRANCH = 4, 2000  # threads build at least so many subtrees, unless they would have fewer faces
SAMPLED_BOXES = 64  # of a node's faces, which are enough to choose where to split it


class BoxTree(NamedTuple):
    """Node 0 is the root. A box is its lowest x, y and z, then its highest.

    Attributes:
        order: The faces [F], arranged so that each node holds a run of them.
        face_boxes: Their boxes [F, 6], in that order.
        boxes: The box round each node's faces, [N, 6].
        spans: Where each node's run starts and stops in `order`, [N, 2].
        children: Each node's first child [N], which the second follows; 0 for a leaf.
    """

    order: np.ndarray
    face_boxes: np.ndarray
    boxes: np.ndarray
    spans: np.ndarray
    children: np.ndarray


def box_tree(vertices: np.ndarray, faces: np.ndarray) -> BoxTree:
    """The tree over `faces` [F, 3]. Unlike a grid, it does not slow down when their sizes differ widely."""
    order = np.arange(len(faces))
    face_boxes = _face_boxes(vertices, vertices, faces, order)

    def split(run: np.ndarray, largest: int = LEAF_SIZE) -> tuple[np.ndarray, np.ndarray]:
        (start, stop), room = run, 2 * (run[1] - run[0]) + 1
        spans, children = np.empty((room, 2), np.int64), np.empty(room, np.int64)
        spans[0] = start, stop
        count = _subdivide(face_boxes, order, largest, spans, children)
        return spans[:count], children[:count]

    spans, children = split(np.array([0, len(faces)]), max(len(faces) // BRANCHES, SMALLEST_BRANCH))
    tips, count, all_spans, all_children = np.flatnonzero(children == 0), len(spans), [spans], [children]
    for tip, (its_spans, its_children) in zip(tips, thread_map(split, spans[tips]), strict=True):
        its_children = np.where(its_children, its_children + count - 1, 0)  # its root is the tip, and the rest follow
        children[tip], count = its_children[0], count + len(its_spans) - 1
        all_spans.append(its_spans[1:])
        all_children.append(its_children[1:])
    return tightened(BoxTree(order, face_boxes, face_boxes, np.concatenate(all_spans), np.concatenate(all_children)))


def swept(tree: BoxTree, vertices: np.ndarray, moved: np.ndarray, faces: np.ndarray) -> BoxTree:
    """The same nodes, with boxes that hold the faces all the way from `vertices` to `moved`."""
    return tightened(tree._replace(face_boxes=_face_boxes(vertices, moved, faces, tree.order)))


def tightened(tree: BoxTree) -> BoxTree:
    """The same nodes, with new boxes round the boxes of their faces."""
    boxes = np.empty((len(tree.spans), 6))
    arrays = tree.face_boxes, tree.spans, tree.children, boxes
    for_ranges(_enclose_nodes, len(boxes), True, *arrays)
    _enclose_nodes(0, len(boxes), False, *arrays)
    return tree._replace(boxes=boxes)


@inlined
def overlap(boxes: np.ndarray, one: int, others: np.ndarray, other: int) -> bool:
    """Whether `boxes[one]` touches `others[other]`."""
    ours, theirs, touches = np.uint64(one), np.uint64(other), True
    for axis in range(3):  # without branches, which would be unpredictable
        touches &= (boxes[ours, axis] <= others[theirs, axis + 3]) & (others[theirs, axis] <= boxes[ours, axis + 3])
    return touches


@subroutine
def touching(tree: BoxTree, box: np.ndarray, pending: np.ndarray, found: np.ndarray) -> int:
    """Lists in `found` the places in `tree.order` of the faces whose boxes touch `box` [1, 6]. Returns their count."""
    _, face_boxes, boxes, spans, children = tree
    pending[0], waiting, count = 0, 1, 0
    while waiting:
        waiting -= 1
        node = pending[waiting]
        if children[node]:
            for child in range(children[node], children[node] + 2):
                pending[waiting] = child
                waiting += overlap(box, 0, boxes, child)
        else:
            for place in range(spans[node, 0], spans[node, 1]):
                found[count] = place
                count += overlap(box, 0, face_boxes, place)
    return count


@subroutine
def refit(tree: BoxTree, place: int, box: np.ndarray, index: int) -> None:
    """Gives the face at `place` in `tree.order` the box `box[index]`, and widens the nodes above it to hold that."""
    _, face_boxes, boxes, spans, children = tree
    node = 0
    for side in range(6):
        face_boxes[place, side] = box[index, side]
    while True:
        for axis in range(3):
            boxes[node, axis] = min(boxes[node, axis], box[index, axis])
            boxes[node, axis + 3] = max(boxes[node, axis + 3], box[index, axis + 3])
        if not children[node]:
            return
        node = children[node] + (place >= spans[children[node], 1])


@inlined
def set_box(boxes: np.ndarray, index: int, vertices: np.ndarray, faces: np.ndarray, face: int) -> None:
    for axis in range(3):
        a, b, c = vertices[faces[face, 0], axis], vertices[faces[face, 1], axis], vertices[faces[face, 2], axis]
        boxes[index, axis], boxes[index, axis + 3] = min(a, b, c), max(a, b, c)


def _face_boxes(vertices: np.ndarray, moved: np.ndarray, faces: np.ndarray, order: np.ndarray) -> np.ndarray:
    boxes, extremes = np.empty((len(faces), 6)), (np.minimum(vertices, moved), np.maximum(vertices, moved))
    for_ranges(_enclose_faces, len(faces), *extremes, read_only(faces, np.int32), order, boxes)
    return boxes


@exact_kernel
def _enclose_faces(
    first: int, stop: int, lowest: np.ndarray, highest: np.ndarray, faces: np.ndarray, order: np.ndarray,
    boxes: np.ndarray,
) -> None:  # fmt: skip
    for place in range(first, stop):
        face = order[place]
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        for axis in range(3):
            boxes[place, axis] = min(lowest[a, axis], lowest[b, axis], lowest[c, axis])
            boxes[place, axis + 3] = max(highest[a, axis], highest[b, axis], highest[c, axis])


@exact_kernel
def _subdivide(face_boxes: np.ndarray, order: np.ndarray, largest: int, spans: np.ndarray, children: np.ndarray) -> int:
    """Splits node 0 until no leaf has over `largest` faces, and rearranges the faces to match. Counts the nodes."""
    node, nodes = 0, 1
    while node < nodes:
        start, stop, children[node] = spans[node, 0], spans[node, 1], 0
        if stop - start > largest:
            middle = _partition(face_boxes, order, start, stop)
            spans[nodes, 0], spans[nodes, 1], spans[nodes + 1, 0], spans[nodes + 1, 1] = start, middle, middle, stop
            children[node] = nodes
            nodes += 2
        node += 1
    return nodes


@inlined
def _widest_side(boxes: np.ndarray, start: int, stop: int) -> tuple[int, float]:
    """Which of the six sides varies most over a run of boxes, and the middle of its range."""
    widest, width, middle = 0, -1.0, 0.0
    for side in range(6):
        low = high = boxes[start, side]
        for index in range(start, stop, 1 + (stop - start) // SAMPLED_BOXES):
            value = boxes[np.uint64(index), side]
            low, high = min(low, value), max(high, value)
        if high - low > width:
            widest, width, middle = side, high - low, (low + high) / 2
    return widest, middle


@inlined
def _partition(boxes: np.ndarray, order: np.ndarray, start: int, stop: int) -> int:
    """Splits a run by one side of its boxes. Unlike their centres, that also separates large faces from small ones."""
    side, threshold = _widest_side(boxes, start, stop)
    middle, end = start, stop - 1
    while middle <= end:
        if boxes[middle, side] < threshold:
            middle += 1
        elif boxes[end, side] >= threshold:
            end -= 1
        else:
            order[end], order[middle] = order[middle], order[end]
            for each in range(6):
                boxes[end, each], boxes[middle, each] = boxes[middle, each], boxes[end, each]
            middle, end = middle + 1, end - 1
    return middle if start < middle < stop else (start + stop) // 2


@exact_kernel
def _enclose_nodes(
    first: int, stop: int, leaves: bool, face_boxes: np.ndarray, spans: np.ndarray, children: np.ndarray,
    boxes: np.ndarray,
) -> None:  # fmt: skip
    """Sets the boxes of either the `leaves` or the other nodes in a range."""
    for node in range(stop - 1, first - 1, -1):  # children come after their parents
        if leaves and not children[node]:
            enclose(boxes, node, face_boxes, spans[node, 0], spans[node, 1])
        elif children[node] and not leaves:
            enclose(boxes, node, boxes, children[node], children[node] + 2)


@inlined
def enclose(boxes: np.ndarray, node: int, inner: np.ndarray, start: int, stop: int) -> None:
    """Sets `boxes[node]` to the bounding box of `inner[start:stop]`."""
    for axis in range(3):
        low, high = np.inf, -np.inf
        for index in range(start, stop):
            low, high = min(low, inner[np.uint64(index), axis]), max(high, inner[np.uint64(index), axis + 3])
        boxes[node, axis], boxes[node, axis + 3] = low, high
