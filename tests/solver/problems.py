"""Test problems of Moré, Garbow and Hillstrom (1981): residual, start and the published least sum of squares."""

import numpy as np
from numpy import cos, exp, sin, sqrt

from lfopt.solver import NormalEquations


def _helical_valley(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + (0.5 if x[0].real < 0 else 0)
    return [10 * (x[2] - 10 * turn), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


def _bard(x):
    y = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
    u = np.arange(1, 16)
    return y - (x[0] + u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2]))


def _wood(x):
    a, b, c, d = x
    return [10 * (b - a**2), 1 - a, sqrt(90) * (d - c**2), 1 - c, sqrt(10) * (b + d - 2), (b - d) / sqrt(10)]


def _powell_singular(x):
    return [x[0] + 10 * x[1], sqrt(5) * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, sqrt(10) * (x[0] - x[3]) ** 2]


def _brown_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def _box(x):
    t = np.arange(1, 11) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def _freudenstein_roth(x):
    return [-13 + x[0] + ((5 - x[1]) * x[1] - 2) * x[1], -29 + x[0] + ((x[1] + 1) * x[1] - 14) * x[1]]


MGH = {
    "rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], 0),
    "freudenstein-roth": (_freudenstein_roth, [0.5, -2], 48.9842),
    "powell-badly-scaled": (lambda x: [1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001], [0, 1], 0),
    "brown-badly-scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
    "beale": (lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4)), [1, 1], 0),
    "jennrich-sampson": (lambda x: [2 + 2 * i - exp(i * x).sum() for i in range(1, 11)], [0.3, 0.4], 124.362),
    "helical-valley": (_helical_valley, [-1, 0, 0], 0),
    "bard": (_bard, [1, 1, 1], 8.21487e-3),
    "box": (_box, [0, 10, 20], 0),
    "powell-singular": (_powell_singular, [3, -1, 0, 1], 0),
    "wood": (_wood, [-3, -1, -3, -1], 0),
    "brown-dennis": (_brown_dennis, [25, 5, -5, -1], 85822.2),
}


class Smooth:
    """A problem whose Jacobian is exact, by the complex step."""

    def __init__(self, function):
        self.function = function

    def residual(self, x):
        with np.errstate(all="ignore"):
            return np.array(self.function(x))

    def jacobian(self, x):
        return np.column_stack([self.residual(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(x))])

    def cost(self, x):
        with np.errstate(over="ignore"):
            return 0.5 * np.sum(self.residual(x) ** 2)

    def linearize(self, x):
        jacobian = self.jacobian(x)
        return NormalEquations(jacobian.T @ jacobian, jacobian.T @ self.residual(x))
