"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan2, cos, exp, pi, sin


def _saturation(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * exp(-b[1] * x) + sum(a * exp(-(((x - at) / width) ** 2)) for a, at, width in (b[2:5], b[5:]))


def _lanczos(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return sum(a * exp(-rate * x) for a, rate in b.reshape(3, 2))


def _rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    top, bottom = np.split(b, [len(b) // 2 + 1])
    return np.polyval(top[::-1], x) / (1 + x * np.polyval(bottom[::-1], x))


def _enso(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    waves = ((12, b[1], b[2]), b[3:6], b[6:])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    # Copies of this file certify b1 = 0.20197 or 1.20197, for two branches of the arctangent. Ours has the latter.
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan2(b[2], x - b[3]) / pi,
    **dict.fromkeys(["BoxBOD", "Misra1a"], _saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _chwirut),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _lanczos),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _rational),
}


@dataclass
class Regression:
    name: str
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    response: np.ndarray
    predictors: np.ndarray

    def residual(self, b: np.ndarray) -> np.ndarray:
        return MODELS[self.name](b, *self.predictors) - self.response


def read_regression(folder: Path, name: str) -> Regression:
    text = (folder / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ *=(.*)$", text, re.MULTILINE)], float).T
    response, *predictors = np.loadtxt(text.splitlines()[60:]).T
    response = np.log(response) if name == "Nelson" else response
    return Regression(name, table[:2], table[2], table[3], response, np.array(predictors))


def correct_digits(values: np.ndarray, certified: np.ndarray) -> float:
    """The log relative error of the worst value. NIST certifies 11 digits."""
    error = np.nan_to_num(np.abs(values / certified - 1), nan=1.0).max()
    return float(-np.log10(np.clip(error, 1e-11, 1)))
