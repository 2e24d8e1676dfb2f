"""Cameras from measurements: wand calibration, resection and bundle adjustment."""

from lfopt.calibration.bundle.adjustment import Adjustment, adjust_bundle
from lfopt.calibration.bundle.files import read_bundle, write_bundle
from lfopt.calibration.bundle.intrinsics import Intrinsics
from lfopt.calibration.bundle.reconstruction import Bundle
from lfopt.calibration.resection.estimation import Resection, resect
from lfopt.calibration.resection.files import read_matches
from lfopt.calibration.wand.estimation import WandCalibration, calibrate_wand
from lfopt.calibration.wand.files import read_wand

__all__ = [
    "Adjustment",
    "Bundle",
    "Intrinsics",
    "Resection",
    "WandCalibration",
    "adjust_bundle",
    "calibrate_wand",
    "read_bundle",
    "read_matches",
    "read_wand",
    "resect",
    "write_bundle",
]
