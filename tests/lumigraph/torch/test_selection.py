import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch

from lfopt.errors import InputError, LfoptError
from lfopt.lumigraph import open_backend, selection
from tests.lumigraph.torch import opengl

without_nvdiffrast = pytest.mark.skipif(find_spec("nvdiffrast") is not None, reason="nvdiffrast is installed")


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


@without_nvdiffrast
def test_auto_is_the_cpu_and_imports_no_torch():
    code = "import sys, lfopt, lfopt.lumigraph as l; print(l.open_backend().name, 'torch' in sys.modules)"
    assert python(code).split() == ["cpu", "False"]


def test_missing_torch_gives_the_install_line():
    code = (
        "import sys; sys.modules['torch'] = None\n"
        "import lfopt.lumigraph as l; from lfopt import *\n"
        "for use in (lambda: l.open_backend('torch'), lambda: DifferentiableRenderer(None, None)):\n"
        "    try: use()\n"
        "    except InputError as error: print(error)"
    )
    assert python(code).count("pip install 'torch") == 2


@without_nvdiffrast
def test_missing_nvdiffrast_gives_the_cause_the_licence_and_the_install_line():
    with pytest.raises(InputError, match=r"No module named 'nvdiffrast'.*research.*--no-build-isolation") as caught:
        open_backend("nvdiffrast")
    assert "CUDA toolkit" in str(caught.value) and "Visual Studio" in str(caught.value)
    with pytest.raises(InputError, match="not installed"):
        open_backend("auto", "cuda")


@pytest.mark.parametrize(
    ("name", "device", "message"),
    [
        ("gpu", None, "backend must be"),
        *[("torch", device, "device must be") for device in ("gpu", "", "cuda:x", "cuda:-1", "meta", 0)],
        ("torch", "cuda:99", "cuda:99"),
        ("cpu", "cuda", "runs on cpu, not"),
        ("auto", "mps", "Choose the backend torch"),
        ("nvdiffrast", "cpu", "runs on cuda, not"),
    ],
)
def test_a_choice_that_makes_no_sense_is_refused(name, device, message):
    with pytest.raises(InputError, match=message):
        open_backend(name, device)


@pytest.mark.parametrize("slowdown", [0.2, 3.0])
def test_auto_takes_nvdiffrast_when_it_works_and_warns_if_it_is_slow(stand_in, monkeypatch, caplog, slowdown):
    monkeypatch.setattr(selection, "_slowdowns", {})
    monkeypatch.setattr(selection, "slowdown", lambda backend: slowdown)
    assert open_backend().name == "nvdiffrast"
    assert ("3.0 times as long" in caplog.text) == (slowdown > 1)
    assert open_backend("auto", "cpu").name == "cpu"


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_a_named_device_that_is_absent_is_never_swapped(stand_in):
    for name in ("auto", "torch", "nvdiffrast"):
        with pytest.raises(InputError, match="'cuda' cannot be used"):
            open_backend(name, "cuda")


FAULTS = {
    "rows flipped": lambda draw, pos: draw(pos).flip(1),
    "one pixel off": lambda draw, pos: draw(pos).roll(1, 2),
    "depth test reversed": lambda draw, pos: draw(pos * torch.tensor([1, 1, -1, 1])),
    "only the first of a batch": lambda draw, pos: draw(pos[:1]).expand(len(pos), -1, -1, -1),
    "nothing drawn": lambda draw, pos: 0 * draw(pos),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_self_check_stops_a_wrong_rasteriser(stand_in, fault, caplog):
    def rasterize(glctx, pos, *arguments, **options):
        return FAULTS[fault](lambda pos: opengl.rasterize(glctx, pos, *arguments, **options)[0], pos), None

    stand_in.rasterize = rasterize
    with pytest.raises(LfoptError, match="fails the self-check"):
        open_backend("nvdiffrast")
    assert open_backend("auto").name == "cpu"
    assert "fails the self-check" in caplog.text


@pytest.mark.parametrize("kind", [RuntimeError, OSError, ImportError])  # old versions run a compiler at this point
def test_a_library_that_does_not_start_gives_its_own_reason(stand_in, kind, caplog):
    def refuse(device):
        raise kind("no kernel image is available")

    stand_in.RasterizeCudaContext = refuse
    with pytest.raises(InputError, match="no kernel image is available"):
        open_backend("nvdiffrast")
    assert open_backend("auto").name == "cpu"
    assert "Rendering on the CPU" in caplog.text and "no kernel image is available" in caplog.text


@pytest.mark.parametrize("kind", [RuntimeError, torch.cuda.DeferredCudaCallError])
def test_a_cuda_error_in_the_trial_falls_back_and_says_why(stand_in, monkeypatch, caplog, kind):
    def fail(*arguments, **options):
        raise kind("CUDA error: an illegal memory access was encountered\nFor debugging consider passing a flag.")

    open_backend("nvdiffrast")  # it passes the self-check, which is not repeated
    stand_in.rasterize = fail
    monkeypatch.setattr(selection, "_slowdowns", {})
    assert open_backend("auto").name == "cpu"
    assert "Rendering on the CPU" in caplog.text and "illegal memory access" in caplog.text
    assert "For debugging" not in caplog.text

    monkeypatch.setattr(selection, "_open_torch", lambda name, device, plain=selection._open_torch: plain(name, None))
    with pytest.raises(LfoptError, match=r"on cuda:0 failed .*illegal memory access"):
        open_backend("auto", "cuda:0")
