"""Cameras from measurements: wand calibration, resection and bundle adjustment."""

from lfopt.calibration.adjustment import Adjustment, adjust_bundle
from lfopt.calibration.bundle import Bundle, Intrinsics
from lfopt.calibration.bundle_files import read_bundle, write_bundle
from lfopt.calibration.resection import Resection, resect
from lfopt.calibration.sightings import read_matches, read_wand
from lfopt.calibration.wand import WandCalibration, calibrate_wand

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
