"""A bounding volume hierarchy: a binary tree of axis-aligned boxes over a mesh's faces."""

from typing import NamedTuple

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only, subroutine

LEAF_SIZE = 8  # the most faces in a leaf; trades the depth of the tree against the tests in each leaf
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
    face_boxes = _face_boxes(vertices, vertices, faces)
    order, spans, children = _subdivide(face_boxes)
    return BoxTree(order, face_boxes, _node_boxes(face_boxes, spans, children), spans, children)


def swept(tree: BoxTree, vertices: np.ndarray, moved: np.ndarray, faces: np.ndarray) -> BoxTree:
    """The same nodes, with boxes that hold the faces all the way from `vertices` to `moved`."""
    face_boxes = _face_boxes(vertices, moved, faces.take(tree.order, axis=0))
    return tree._replace(face_boxes=face_boxes, boxes=_node_boxes(face_boxes, tree.spans, tree.children))


@inlined
def overlap(boxes: np.ndarray, one: int, others: np.ndarray, other: int) -> bool:
    """Whether `boxes[one]` touches `others[other]`."""
    touches = True
    for axis in range(3):  # without branches, which would be unpredictable
        touches &= (boxes[one, axis] <= others[other, axis + 3]) & (others[other, axis] <= boxes[one, axis + 3])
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


def _face_boxes(vertices: np.ndarray, moved: np.ndarray, faces: np.ndarray) -> np.ndarray:
    boxes = np.empty((len(faces), 6))
    _enclose_faces(np.minimum(vertices, moved), np.maximum(vertices, moved), read_only(faces, np.int32), boxes)
    return boxes


@exact_kernel
def _enclose_faces(lowest: np.ndarray, highest: np.ndarray, faces: np.ndarray, boxes: np.ndarray) -> None:
    for face in range(len(faces)):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        for axis in range(3):
            boxes[face, axis] = min(lowest[a, axis], lowest[b, axis], lowest[c, axis])
            boxes[face, axis + 3] = max(highest[a, axis], highest[b, axis], highest[c, axis])


@exact_kernel
def _subdivide(face_boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Splits nodes until they are leaves, and rearranges `face_boxes` to match."""
    count = len(face_boxes)
    order, spans, children = np.arange(count), np.empty((2 * count, 2), np.int64), np.zeros(2 * count, np.int64)
    spans[0, 0], spans[0, 1] = 0, count
    node, nodes = 0, 1
    while node < nodes:
        start, stop = spans[node, 0], spans[node, 1]
        if stop - start > LEAF_SIZE:
            middle = _partition(face_boxes, order, start, stop)
            spans[nodes, 0], spans[nodes, 1], spans[nodes + 1, 0], spans[nodes + 1, 1] = start, middle, middle, stop
            children[node] = nodes
            nodes += 2
        node += 1
    return order, spans[:nodes], children[:nodes]


@inlined
def _widest_side(boxes: np.ndarray, start: int, stop: int) -> tuple[int, float]:
    """Which of the six sides varies most over a run of boxes, and the middle of its range."""
    widest, width, middle = 0, -1.0, 0.0
    for side in range(6):
        low = high = boxes[start, side]
        for index in range(start, stop, 1 + (stop - start) // SAMPLED_BOXES):
            low, high = min(low, boxes[index, side]), max(high, boxes[index, side])
        if high - low > width:
            widest, width, middle = side, high - low, (low + high) / 2
    return widest, middle


@inlined
def _partition(boxes: np.ndarray, order: np.ndarray, start: int, stop: int) -> int:
    """Splits a run by one side of its boxes. Unlike their centres, that also separates large faces from small ones."""
    side, threshold = _widest_side(boxes, start, stop)
    middle = start
    for index in range(start, stop):
        if boxes[index, side] < threshold:
            order[index], order[middle] = order[middle], order[index]
            for each in range(6):
                boxes[index, each], boxes[middle, each] = boxes[middle, each], boxes[index, each]
            middle += 1
    return middle if start < middle < stop else (start + stop) // 2


@exact_kernel
def _node_boxes(face_boxes: np.ndarray, spans: np.ndarray, children: np.ndarray) -> np.ndarray:
    boxes = np.empty((len(spans), 6))
    for node in range(len(spans) - 1, -1, -1):  # children come after their parents
        if children[node]:
            enclose(boxes, node, boxes, children[node], children[node] + 2)
        else:
            enclose(boxes, node, face_boxes, spans[node, 0], spans[node, 1])
    return boxes


@inlined
def enclose(boxes: np.ndarray, node: int, inner: np.ndarray, start: int, stop: int) -> None:
    """Sets `boxes[node]` to the bounding box of `inner[start:stop]`."""
    for axis in range(3):
        low, high = np.inf, -np.inf
        for index in range(start, stop):
            low, high = min(low, inner[index, axis]), max(high, inner[index, axis + 3])
        boxes[node, axis], boxes[node, axis + 3] = low, high
