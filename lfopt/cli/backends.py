"""`lfopt backends`."""

from typing import TYPE_CHECKING, Annotated

import typer

from lfopt.cli.terminal import say
from lfopt.errors import InputError, LfoptError

if TYPE_CHECKING:
    from lfopt.lumigraph.trial import Timing

NO_GPU = "torch finds no GPU. `device='cpu'` checks the torch backend on the CPU, where it is the slower one."


def backends(
    device: Annotated[str | None, typer.Option(metavar="NAME", help="Only this torch device, such as cuda:1.")] = None,
    size: Annotated[
        int, typer.Option(metavar="PIXELS", min=32, max=4096, help="The width of the trial's views.")
    ] = 512,
) -> None:
    """Check each backend on each GPU against the cpu backend, and time them all. Needs no data."""
    from lfopt.lumigraph.selection import check_device
    from lfopt.lumigraph.trial import VIEWS
    from lfopt.threads import thread_count

    check_device("torch", device)
    choices = _choices(device)
    reference = _outcomes("cpu", None, size)
    print(f"Wall time on {VIEWS} views of {size} × {size * 3 // 4} pixels. Threads of the CPU: {thread_count()}.")
    print(f"{'backend':22}{''.join(f'{job:>15}' for job in reference)}   difference")
    print(_times("cpu", reference))
    sound = [_check(name, place, size, reference) for name, place in choices]
    if choices:
        print("Meshing, the linear solves and the files stay on the CPU, so a whole run gains less than its steps do.")
    if not all(sound):
        raise typer.Exit(1)


def _choices(device: str | None) -> list[tuple[str, str]]:
    from lfopt.lumigraph.selection import gpu_choices

    if device is not None:
        from lfopt.lumigraph.torch.workspace import open_workspace

        device = str(open_workspace(device).device)
        return [choice for choice in gpu_choices() if choice[1] == device] or [("torch", device)]
    try:
        choices = gpu_choices()
    except InputError as no_torch:
        say(f"Only the cpu backend is at hand. {no_torch}")
        return []
    if not choices:
        say(NO_GPU)
    return choices


def _outcomes(name: str, device: str | None, size: int) -> dict[str, "Timing"]:
    from lfopt.lumigraph import open_backend
    from lfopt.lumigraph.trial import TrialScene, timed

    return {title: timed(job) for title, job in TrialScene(open_backend(name, device), size).jobs.items()}


def _check(name: str, device: str, size: int, reference: dict[str, "Timing"]) -> bool:
    """Prints a backend's row, and says whether it works."""
    from lfopt.lumigraph.trial import LARGEST_DIFFERENCE

    title = f"{name} on {device}"
    try:
        outcomes = _outcomes(name, device, size)
    except (LfoptError, RuntimeError) as error:  # a driver's fault on one device must not hide the others
        print(f"{title:22}FAILS", flush=True)
        say(str(error))
        return False
    differences = [outcomes[job].difference(reference[job]) for job in reference]
    agrees = all(difference <= LARGEST_DIFFERENCE for difference in differences)
    print(f"{_times(title, outcomes)}   {max(differences):.3%}, {'agrees' if agrees else 'DISAGREES'}", flush=True)
    return agrees


def _times(title: str, outcomes: dict[str, "Timing"]) -> str:
    return f"{title:22}" + "".join(f"{1000 * outcome.seconds:12,.1f} ms" for outcome in outcomes.values())
