"""Histograms along oblique directions: finds stripes and edges that run through several entries."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from tomrl.supervisor.auditor.whitening import Whitening
from tomrl.supervisor.auditor.witnesses import LogRatio, Looks, histograms

_FEW, _ITERATIONS = 16_384, 30  # Rows and iterations that find axes. All rows then sharpen them.
_SIDES = {1: 256, 2: 256, 3: 64, 4: 45}  # Of a periodogram of so many entries, in bins.
_FOLD = 3.0  # Deviations. Looks that lie so far apart share a bin.


def fit(agent: Looks, reference: Looks, rng: np.random.Generator) -> LogRatio:
    """The directions are what each entry adds to those before it, the axes along which the
    reference's entries are independent, and the one in which the two sides' waves differ most."""
    (centre,), (white,) = Whitening.fit([reference.values])
    own, other = (looks.values - centre for looks in (agent, reference))
    axes = white @ _independent(np.clip(other @ white, -8, 8))
    signed = np.concatenate([agent.weight / agent.looks, -reference.weight / reference.looks])
    others = np.column_stack([white, _stripes(np.vstack([own, other]), signed.astype("f"))])

    def turned(looks: Looks) -> Looks:
        x = looks.values - centre
        return dataclasses.replace(looks, values=x @ others, whitened=x @ axes)

    log_ratio = histograms.fit(turned(agent), turned(reference), rng)
    return lambda looks: log_ratio(turned(looks))


def _independent(white: NDArray[Any]) -> NDArray[np.float32]:
    """The rotation that makes the columns least normal, by FastICA (Hyvärinen, 1999)."""
    rotation = np.eye(white.shape[1], dtype=np.float32)
    for x in [white[:_FEW]] * _ITERATIONS + [white] * 2:
        bent = np.tanh(x @ rotation)
        slope = 1 - np.einsum("ij,ij->j", bent, bent) / len(x)
        left, _, right = np.linalg.svd(x.T @ bent / len(x) - rotation * slope)
        rotation = left @ right
    return rotation


def _stripes(x: NDArray[Any], weight: NDArray[Any]) -> NDArray[np.float32]:
    """The wave vector at the peak of the weighted rows' periodogram. With over four entries, that
    is sought in every three that are neighbours."""
    size, peaks = x.shape[1], []
    width = size if size in _SIDES else 3
    side, columns = _SIDES[width], np.ascontiguousarray(x.T)
    for first in range(size - width + 1):
        white = Whitening.fit([x[-_FEW:, first : first + width]]).matrix[0]
        places = np.clip(white.T @ columns[first : first + width], -1e3, 1e3) * (side / _FOLD)
        cells = np.ravel_multi_index(tuple(np.floor(places).astype(int)), [side] * width, "wrap")
        counts = np.bincount(cells, weight, side**width).astype(np.float32)
        power = np.abs(fft.rfftn(counts.reshape([side] * width)))
        at = np.array(np.unravel_index(power.argmax(), power.shape))
        peaks.append((power.max(), first, white, fft.fftfreq(side, _FOLD / side)[at] * 2 * np.pi))
    _, first, white, wave = max(peaks, key=lambda peak: peak[0])
    rows, found = white.T @ columns[first : first + width], np.zeros(size, np.float32)
    for _ in range(4):  # A peak is about a unit normal curve, so its log's slope leads to the top.
        phase = np.float32(wave) @ rows
        real, imaginary = weight * np.cos(phase), weight * np.sin(phase)
        slope = 1j * (rows @ real + 1j * (rows @ imaginary))
        wave += np.clip((slope / (real.sum() + 1j * imaginary.sum() + 1e-20)).real, -2, 2)
    found[first : first + width] = white @ wave
    return found
