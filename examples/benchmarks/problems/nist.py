"""The 27 NIST StRD nonlinear regression problems. The files are not part of the project."""

import math
import re
from dataclasses import dataclass

import torch
from torch import atan, cos, exp, sin


def _rise(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x):
    peaks = sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _cubics(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


def _enso(b, x):
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(math.tau * x / p) + s * sin(math.tau * x / p) for p, c, s in waves)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),  # fits log(y)
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - atan(b[2] / (x - b[3])) / math.pi,
    "Thurber": _cubics,
}


@dataclass
class Regression:
    name: str
    x: torch.Tensor
    y: torch.Tensor
    starts: tuple[torch.Tensor, torch.Tensor]
    certified: torch.Tensor
    certified_loss: float

    def residuals(self, b):
        return MODELS[self.name](b, self.x) - self.y

    def loss(self, b):
        return self.residuals(b).square().sum()

    def digits(self, b):
        """The correct digits of the worst parameter, from 0 to 11."""
        error = ((b - self.certified) / self.certified).abs().max()
        return float((-error.log10()).nan_to_num(0).clamp(0, 11))


def _table(rows):
    return torch.tensor(
        [[float(word) for word in row.split()] for row in rows], dtype=torch.float64
    )


def load(folder, name):
    text = (folder / f"{name}.dat").read_text()
    parameters = _table(re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE))
    data = _table(row for row in text.splitlines()[60:] if row.strip())
    loss = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    y = data[:, 0].log() if name == "Nelson" else data[:, 0]
    first, second, certified, _ = parameters.T.clone()
    return Regression(name, data[:, 1:].squeeze(1), y, (first, second), certified, loss)


def made_up():
    """A problem that needs no file: exact data from one of the models."""
    x, answer = torch.linspace(9, 79, 9).double(), torch.tensor([70, 2.5, 0.07]).double()
    return Regression("Rat42", x, MODELS["Rat42"](answer, x), (answer * 1.3,), answer, 0.0)
