"""The radial part of the potential in concentric anisotropic shells.

At Legendre degree n, a shell with radial and tangential conductivities s and t admits
r^v and r^(-v-1), where v (v + 1) = n (n + 1) t / s (de Munck and Peters 1993). Two
solutions span all shells: u is finite at the centre, and w sends no current through
the scalp. With the admittance Y = s r f' / f of each, the Green's function is

    g(r, r0) = u(min(r, r0)) w(max(r, r0)) / (r0 u(r0) w(r0) (Y_u - Y_w)(r0)).

Only logarithms and admittances are stored, so that no degree overflows.
"""

from dataclasses import dataclass

import numpy as np

from .._runtime.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Shells:
    """Concentric layers, from the inside out."""

    radii: Floats  # (n_layers,), outer radii, m
    radial: Floats  # (n_layers,), S/m
    tangential: Floats  # (n_layers,), S/m

    def layer(self, r: Floats) -> Ints:
        """Return the layer of each radius. An interface belongs to the inner one."""
        return np.searchsorted(self.radii[:-1], r)

    def green(self, r: Floats, r0: Floats, n_terms: int) -> tuple[Floats, Floats]:
        """Return ``dg / dr0`` and ``g / r0``, (n_pairs, n_terms), from degree 0."""
        radii, rows = np.unique(np.concatenate([r, r0]), return_inverse=True)
        sensor, source = np.split(rows, 2)
        degrees = np.arange(1.0, n_terms)
        logs, admittances = np.stack(
            [self._solution(radii, degrees, outwards) for outwards in (True, False)], 1
        )
        outside = (r >= r0).astype(int)
        source_conductivity = self.radial[self.layer(r0)]
        value, slope = np.zeros((2, len(r), n_terms))
        value[:, 1:] = np.exp(logs[outside, sensor] - logs[outside, source])
        value[:, 1:] /= ((admittances[0] - admittances[1]) * radii[:, None] ** 2)[
            source
        ]
        slope[:, 1:] = value[:, 1:] * admittances[1 - outside, source]
        # Degree 0 is the mean over a sphere, which is zero from the source outwards.
        slope[:, 0] = (outside - 1) / r0**2
        return slope / source_conductivity[:, None], value

    def _solution(self, r: Floats, degrees: Floats, outwards: bool) -> Floats:
        """Return the logarithm and admittance of u or w, (2, n_radii, n_degrees)."""
        found = np.empty((2, len(r), len(degrees)))
        layers = self.layer(r)
        state = np.zeros((2, len(degrees)))
        bounds = np.append(self.radii[0], self.radii)  # the core needs no inner radius
        for layer in range(len(self.radii))[:: 1 if outwards else -1]:
            s, t = self.radial[layer], self.tangential[layer]
            v = np.sqrt(0.25 + degrees * (degrees + 1) * t / s) - 0.5
            grows, fades = (v, -v - 1) if outwards else (-v - 1, v)
            start, stop = bounds[layer : layer + 2][:: 1 if outwards else -1]
            here = layers == layer
            x = np.log(np.append(r[here], stop) / start)[:, None]
            if outwards and layer == 0:
                reflection = echo = np.zeros_like(v)
            else:
                reflection = (s * grows - state[1]) / (state[1] - s * fades)
                echo = reflection * np.exp((fades - grows) * x)
            both = np.empty((2, len(x), len(degrees)))
            both[0] = state[0] + grows * x + np.log1p(echo) - np.log1p(reflection)
            both[1] = s * (grows + fades * echo) / (1 + echo)
            found[:, here], state = both[:, :-1], both[:, -1]
        return found
