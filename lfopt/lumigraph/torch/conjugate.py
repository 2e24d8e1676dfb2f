"""`TripleConjugateGradient` on a device. Its scalars stay there, so the host waits only now and then."""

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.solver import NormalEquations
from lfopt.solver.triples import TripleConjugateGradient

CHECK_EVERY = 10  # iterations; the host then asks whether to go on, which trades waits against idle iterations


def _inverses(blocks: Tensor) -> Tensor:
    """Of symmetric [N, 3, 3], by cofactors."""
    scale = blocks.abs().amax((1, 2), keepdim=True)  # keeps the determinant within float32
    blocks = blocks / scale
    after, before = blocks.roll(-1, 1), blocks.roll(1, 1)
    cofactors = after.roll(-1, 2) * before.roll(1, 2) - after.roll(1, 2) * before.roll(-1, 2)
    return cofactors / (scale * (blocks[:, :1] * cofactors[:, :1]).sum(2, keepdim=True))


def solve(
    workspace: Workspace, solver: TripleConjugateGradient, equations: NormalEquations, damping: np.ndarray,
    guess: np.ndarray | None,
) -> np.ndarray:  # fmt: skip
    tensor, matrix, count = workspace.tensor, equations.hessian, len(damping) // 3
    blocks, columns, added = tensor(matrix.data), tensor(matrix.indices, np.int32), tensor(damping.reshape(-1, 3))
    rows = torch.arange(count, device=blocks.device, dtype=torch.int32)
    rows = rows.repeat_interleave(tensor(np.diff(matrix.indptr), np.int64), output_size=len(columns))
    diagonal = added.diag_embed().index_add_(0, rows, blocks * (rows == columns)[:, None, None])
    inverses = _inverses(diagonal.to(workspace.sum_type)).float()

    def multiply(vector: Tensor) -> Tensor:
        return (added * vector).index_add_(0, rows, (blocks * vector.index_select(0, columns)[:, None]).sum(2))

    def precondition(vector: Tensor) -> tuple[Tensor, Tensor]:
        scaled = (inverses * vector[:, None]).sum(2)
        return scaled, (scaled * vector).sum()

    residual = tensor(-equations.gradient.reshape(-1, 3))
    solution, (direction, squared_norm) = torch.zeros_like(residual), precondition(residual)
    goal = solver.tolerance**2 * squared_norm
    if guess is not None:
        solution = tensor(guess.reshape(-1, 3))
        residual -= multiply(solution)
        direction, squared_norm = precondition(residual)
    done = squared_norm <= goal
    sound = torch.ones_like(done)
    for iteration in range(solver.max_iterations):
        if iteration and iteration % CHECK_EVERY == 0 and bool(done):
            break
        product = multiply(direction)
        curvature = (product * direction).sum()
        sound &= done | ((curvature > 0) & (curvature < torch.inf))
        alpha = (squared_norm / curvature).where(~done, 0)
        solution.addcmul_(direction, alpha)
        residual.addcmul_(product, alpha, value=-1)
        previous, (scaled, squared_norm) = squared_norm, precondition(residual)
        done |= squared_norm <= goal
        direction = scaled.addcmul_(direction, (squared_norm / previous).where(~done, 0))
    step = workspace.download([solution.where(sound, torch.nan)])[0].ravel()
    if np.isnan(step).any():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return step.astype(float)
