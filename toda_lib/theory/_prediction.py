"""What generalized hydrodynamics predicts for a state."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array, Indices, Values, elementwise
from ..kernels import _progress
from ..kernels._machine import one_blas_thread
from ..states._functions import values_of
from ..states._homogeneous import State, Thermal, require_state
from ..states._inhomogeneous import DomainWall, Profile
from . import _bulk, _diffusion
from ._fan import Fan
from ._fields import regular_shift
from ._flow import Flow
from ._grid import batched

if TYPE_CHECKING:
    import xarray as xr

_BATCH = 128  # Rapidities evaluated at once. It bounds the memory.
_HIGHEST_ORDER = 6
_SMALLEST_STRETCH = 1e-6


@overload
def predict(state: State) -> "Prediction": ...
@overload
def predict(state: DomainWall) -> Fan: ...
@overload
def predict(state: Profile) -> Flow: ...
def predict(state: State | DomainWall | Profile) -> "Prediction | Fan | Flow":
    """Return what generalized hydrodynamics predicts for a state.

    That is a `Prediction` for a `Thermal` or a `GGE` state, from the TBA equation (18) of
    arXiv:2606.15131. It is the `Fan` of a `DomainWall` or the `Flow` of a `Profile`, from the Euler
    equation (29). The mean stretch may have either sign, or be zero.

    The solver has no settings. It refines itself until the results are good to 1e-6, or for a
    `Profile` to 1e-5, and raises a `ValueError` if it cannot. For any other state, use
    `predict_dos` or `predict_filling`.

    Examples
    --------
    >>> import toda_lib as toda
    >>> theory = toda.predict(toda.Thermal(P=1.0, beta=1.0))
    >>> round(theory.diffusion(1.0), 6), round(theory.tagged_diffusion, 6)
    (0.383451, 0.605915)
    """
    if isinstance(state, DomainWall):
        return Fan(state)
    if isinstance(state, Profile):
        return Flow(state)
    if isinstance(state, State):
        return Prediction(state)
    raise ValueError(
        f"state must be a Thermal or a GGE, a DomainWall or a Profile, got {state!r}. "
        "For a state of your own, give its rapidities and its mean stretch to predict_dos"
    )


class Prediction:
    r"""The predictions of generalized hydrodynamics for one homogeneous state.

    `predict`, `predict_dos` and `predict_filling` make them. Equations are those of
    arXiv:2606.15131.

    The methods are functions of the rapidity :math:`w = 2\lambda`. A number gives a float, an array
    gives an array of its shape, and a `xarray.DataArray` keeps its coordinates. Two arguments
    broadcast against each other.

    Diffusion constants are Einstein's: the variance about the mean drift is :math:`2Dt`. The
    formulas use the `space` :math:`\sigma = \nu\rho_\mathsf{s}` and the `regular_shift` :math:`G`,
    which are finite at :math:`\nu = 0`. A prime marks a function of :math:`w'`.

    Attributes
    ----------
    state : Thermal or GGE or None
        The state, if one was given.
    P, nu : float
        The pressure :math:`P = \int\vartheta\,dw` and the mean stretch :math:`\nu`.
    mean_momentum : float
        The mean momentum :math:`\mathsf{q} = \int\rho\,w\,dw`.
    tagged_diffusion : float
        The diffusion constant of a particle about its drift :math:`\mathsf{q}t`,
        :math:`D_\circ = \frac12\int\rho\,\sigma^2|\tilde v|\,dw`. This is Eq. (70) of the
        paper, with the factor :math:`\nu^2/2` that it lacks there.

    Examples
    --------
    >>> import toda_lib as toda
    >>> theory = toda.predict(toda.GGE(P=1.0, potential=[0, -1, 0, 0, 1]))
    >>> round(theory.nu, 4), round(theory.mean_momentum, 4)
    (2.0826, 0.1587)
    """

    def __init__(self, state: State) -> None:
        state = require_state(state)
        self._partners = _diffusion.converged(state)
        self._fields = fields = self._partners.fields
        self.state: State | None = state
        self.P = state.P
        # Exact values where there are any, so that a velocity that vanishes is not rounding noise.
        self.nu = state.nu if isinstance(state, Thermal) else fields.nu
        self.mean_momentum = fields.mean_momentum if any(state.potential[1::2]) else 0.0
        self.tagged_diffusion = _diffusion.tagged_diffusion(self._partners)

    @classmethod
    def _without_state(cls, partners: _diffusion.Partners) -> "Prediction":
        self, fields = cls.__new__(cls), partners.fields
        self._partners, self._fields, self.state = partners, fields, None
        self.P, self.nu = float(fields.filling.mass.sum()), fields.nu
        self.mean_momentum = fields.mean_momentum
        self.tagged_diffusion = _diffusion.tagged_diffusion(partners)
        return self

    def __repr__(self) -> str:
        if self.state is None:
            return f"<Prediction with P = {self.P:.5g}, nu = {self.nu:.5g}>"
        return f"Prediction({self.state!r})"

    def filling(self, w: ArrayLike) -> Values:
        r"""The filling :math:`\vartheta(w)`, which integrates to P, Eqs. (18) and (19)."""
        return self._evaluate(self._fields.filling, w=w)

    def dos(self, w: ArrayLike) -> Values:
        r"""The density of states :math:`\rho = \vartheta\sigma`, normalised to 1, Eq. (26)."""
        return self._evaluate(self._fields.dos, w=w)

    def effective_velocity(self, w: ArrayLike) -> Values:
        r"""A quasiparticle's mean velocity :math:`\nu\tilde v + \mathsf{q}`, Eq. (31)."""
        return self._evaluate(lambda x: self.nu * self._velocity(x) + self.mean_momentum, w=w)

    def eigenvector_velocity(self, w: ArrayLike) -> Values:
        r"""An eigenvector's mean velocity :math:`\tilde v` in sites, Eqs. (59) and (60)."""
        return self._evaluate(self._velocity, w=w)

    def diffusion(self, w: ArrayLike) -> Values:
        r"""The diffusion constant of a quasiparticle, Eq. (50).

        .. math::
            \mathfrak{D}(w) = {} & \frac12\int dw'\rho'\,|\tilde v - \tilde v'| \\
            & \times\Big[\sigma' + \frac{\nu G(w, w')}{\sigma}\Big]^2
        """
        return self._evaluate(lambda x: _diffusion.diffusion(self._partners.collisions(x)), w=w)

    def eigenvector_diffusion(self, w: ArrayLike) -> Values:
        r"""The diffusion constant of an eigenvector, in sites squared per unit time, Eq. (67).

        .. math:: \tilde{\mathfrak{D}}(w) = \frac12\int dw'\rho'\,
                  |\tilde v - \tilde v'|\,\frac{G^2}{\sigma^2}
        """
        collisions = self._partners.collisions
        return self._evaluate(lambda x: _diffusion.eigenvector_diffusion(collisions(x)), w=w)

    def space(self, w: ArrayLike) -> Values:
        r"""The space :math:`\sigma(w) = \nu + 2\int dw'\rho'\log|w - w'|`, per particle."""
        return self._evaluate(self._fields.sigma, w=w)

    @one_blas_thread()
    def dress(self, h: Callable[[Array], ArrayLike], w: ArrayLike) -> Values:
        r"""The dressing :math:`[h - \langle h\rangle]^\mathrm{dr}` of a smooth function ``h(w)``.

        This is Eq. (24), less the mean :math:`\langle h\rangle = \int\rho\,h\,dw`, which keeps it
        finite at :math:`\nu = 0`. The whole :math:`h^\mathrm{dr}` is larger by
        :math:`\langle h\rangle\,\sigma/\nu`. In a GGE the charge :math:`\sum_\alpha h(w_\alpha)`
        has the variance :math:`\int\rho\,f^2dw` per particle, where :math:`f` is this result.
        """
        fields, grid = self._fields, self._fields.grid

        def dressed(w: Array) -> Array:
            between = grid.nodes + 0.382  # No symmetry hides an error there.
            values = values_of("h", h, np.r_[grid.rapidity(np.r_[grid.nodes, between]), w])
            at_nodes, at_between, at_w = np.split(values, [grid.nodes.size, 2 * grid.nodes.size])
            masses, mean = fields.dressing.solve(at_nodes[:, None], 0.0)
            # The grid must interpolate the product of h and the filling as it does the filling.
            sinc, mass = grid.matrix(np.sinc, between), fields.filling.mass
            misfit = np.abs(sinc @ (mass * at_nodes) - (sinc @ mass) * at_between)
            if misfit.max() > 1e-3 * np.abs(masses).max() + 1e-12 * np.abs(mass * at_nodes).max():
                raise ValueError(
                    f"h changes too quickly near w = {grid.rapidity(between)[misfit.argmax()]:.3g}."
                    f" Round off a jump or a kink, as tanh(w / {3 * grid.spacing:.2g}) does"
                )
            return at_w - mean + batched(lambda x: grid.shift(x) @ masses[:, 0], grid.position(w))

        return elementwise(dressed, w=w)

    def lyapunov(self, w: ArrayLike) -> Values:
        r"""The Lyapunov exponent per site, :math:`\gamma = \sigma/2`.

        This is the Thouless relation, Eq. (76), which in :math:`\lambda` lacks :math:`\log 2`.
        """
        return self._evaluate(lambda x: self._fields.sigma(x) / 2, w=w)

    def stretch_correlator(self, w: ArrayLike) -> Values:
        r"""The Euler-scale correlator :math:`t\,\langle r_j(t); r_0(0)\rangle` on a ray.

        It is :math:`\rho\sigma^2/|d\tilde v/dw|` at :math:`j/t = \tilde v(w)`: Eq. (69), for the
        stretch of the chain.
        """
        return self._on_rays("stretch", w)

    def momentum_correlator(self, w: ArrayLike) -> Values:
        r"""The Euler-scale correlator :math:`t\,\langle p_j(t); p_0(0)\rangle` on a ray.

        It is :math:`\tilde v^2` times the `stretch_correlator`, at :math:`j/t = \tilde v(w)`.
        """
        return self._on_rays("momentum", w)

    @one_blas_thread()
    @_progress.metered()
    def correlator(
        self, a: str, b: str, j: ArrayLike, t: ArrayLike, diffusive: bool = True
    ) -> Values:
        r"""The correlator :math:`\langle a_j(t); b_0(0)\rangle` of two densities of the chain.

        This is linear response at times beyond many collisions, Eqs. (69) and (84), to 1e-3 of its
        peak. Summed over the sites it is the static covariance, and with diffusion that holds at
        every time. Peaks that are too sharp to resolve raise a `ValueError`.

        Parameters
        ----------
        a, b : {"stretch", "momentum", "energy"}
            The densities of ``charge(chain, n)`` for n = 0, 1, 2. The stretch sits half a site to
            the right of the other two, and the result allows for that.
        j, t : float or array_like
            The site of `a`, which need not be whole, and its time, of either sign. Each distinct
            time is a computation of its own.
        diffusive : bool
            Whether to include the diffusion kernel. Without it this is the Euler scale, and `t`
            must not be 0.
        """
        a, b = _checks.choice("a", a, (*_bulk.PLACES,)), _checks.choice("b", b, (*_bulk.PLACES,))
        curve = _bulk.diffusive_correlator if diffusive else _bulk.euler_correlator

        def curves(j: Array, t: Array) -> Array:
            distance, result = j + _bulk.PLACES[a] - _bulk.PLACES[b], np.empty(j.size)
            for done, time in enumerate(times := np.unique(t)):
                # A single time shows the rounds of its refinement instead.
                step = _progress.step("correlator", done / times.size)
                with step if times.size > 1 else nullcontext():
                    result[t == time] = curve(self._partners, a, b, distance[t == time], time)
            return result

        return elementwise(curves, j=j, t=t)

    def regular_shift(self, w: ArrayLike, w_prime: ArrayLike) -> Values:
        r"""The dressed scattering shift of Eq. (47), without its pole at :math:`\nu = 0`.

        .. math:: G(w, w') = \varphi^\mathrm{dr}(w, w') - \sigma\sigma'/\nu

        It is symmetric, and diverges as :math:`2\log|w - w'|` on the diagonal. Its accuracy is
        absolute, about 1e-7.
        """
        return self._evaluate(
            lambda x, y: np.where(x == y, -np.inf, self._shift(x, y)), w=w, w_prime=w_prime
        )

    def bulk_diffusion_kernel(self, w: ArrayLike, w_prime: ArrayLike) -> Values:
        r"""The off-diagonal part :math:`k` of the fluid's bulk diffusion kernel: half of Eq. (84).

        .. math:: k = -\frac\rho2\Big[\sigma' + \frac{\nu G}{\sigma}\Big]^2 |\tilde v - \tilde v'|

        The whole kernel is :math:`\mathfrak{D}(w)\,\delta(w - w') + k(w, w')`. Applied to
        :math:`\partial_x^2\,\delta\vartheta`, it gives the change
        :math:`(\partial_t + v^\mathrm{eff}\partial_x)\,\delta\vartheta` of a fluctuation.
        """

        def kernel(x: Array, y: Array) -> Array:
            (xs, i), (ys, j) = (np.unique(z, return_inverse=True) for z in (x, y))
            sigma, v = self._fields.sigma_and_velocity(xs)
            sigma_prime, v_prime = self._fields.sigma_and_velocity(ys)
            jump = sigma_prime[j] + self.nu * self._shift(x, y) / sigma[i]
            return -self._fields.dos(xs)[i] * np.abs(v[i] - v_prime[j]) * jump**2 / 2

        return self._evaluate(kernel, w=w, w_prime=w_prime)

    @one_blas_thread()
    def bulk(self, order: int = 2, picture: str = "fluid") -> "xr.Dataset":
        r"""The static covariance, Drude and Onsager matrices of the conserved charges.

        Charge :math:`n \ge 1` is :math:`\sum_\alpha w_\alpha^n`: the momentum, twice the energy,
        and so on. With its dressed form :math:`h_n`,

        .. math::
            C_{nm} &= \frac1\ell\int dw\,\rho\,h_n h_m, \\
            D_{nm} &= \frac1\ell\int dw\,\rho\,v^2 h_n h_m, \\
            \mathfrak{L}_{nm} &= \frac1{4\ell}\iint dw\,dw'\rho\rho'|\tilde v - \tilde v'| \\
            &\times A^2 \Big(\frac{h_n}\sigma - \frac{h_n'}{\sigma'}\Big)
            \Big(\frac{h_m}\sigma - \frac{h_m'}{\sigma'}\Big).

        These are Eq. (28) and half of Eq. (80): the Onsager matrix :math:`\mathfrak{L}` is the
        Green-Kubo integral over positive times only. The result holds `covariance`, `drude` and
        `onsager`, over the charges `n` and `m`.

        Parameters
        ----------
        order : int
            The highest charge, from 1 to 6.
        picture : {"fluid", "chain"}
            The fluid is the paper's picture. Its matrices are per unit length and charge 0 counts
            particles: :math:`\ell = |\nu|`, :math:`h_n = [w^n]^\mathrm{dr}`,
            :math:`v = v^\mathrm{eff}`, :math:`A = \nu G + \sigma\sigma'`. They diverge at
            :math:`\nu = 0`, and are refused for :math:`|\nu| < 10^{-6}`.
            The chain's are per particle, are finite in every state, and charge 0 is the stretch:
            :math:`\ell = 1`, :math:`h_0 = -\sigma`,
            :math:`h_n = [w^n - \langle w^n\rangle]^\mathrm{dr}`, :math:`v = \tilde v`,
            :math:`A = G`.
        """
        import xarray as xr  # Slow to import, and needed only here.

        order = _checks.integer("order", order, 1, _HIGHEST_ORDER)
        fluid = _checks.choice("picture", picture, ("fluid", "chain")) == "fluid"
        if fluid and abs(self.nu) < _SMALLEST_STRETCH:
            raise ValueError(
                f"picture 'fluid' has no matrices per unit length at nu = {self.nu:.1g}, where the "
                "fluid has no length: use picture='chain'"
            )
        matrices = _bulk.bulk_matrices(self._partners, order, self.nu, self.mean_momentum, fluid)
        variables = {
            name: (("n", "m"), matrix, {"long_name": f"{name.capitalize()} matrix"})
            for name, matrix in matrices.items()
        }
        charges = {n: (n, np.arange(order + 1), {"long_name": f"charge {n}"}) for n in "nm"}
        return xr.Dataset(variables, charges, {"picture": picture})

    def _on_rays(self, name: str, w: ArrayLike) -> Values:
        return self._evaluate(partial(_bulk.ray_correlator, self._fields, name, name), w=w)

    def _velocity(self, x: Array) -> Array:
        return self._fields.sigma_and_velocity(x)[1]

    def _shift(self, x: Array, y: Array) -> Array:
        (xs, i), (ys, j) = (np.unique(z, return_inverse=True) for z in (x, y))
        return regular_shift(self._fields, xs, ys)[i, j]

    @one_blas_thread()
    @_progress.metered()
    def _evaluate(self, function: Callable[..., Array], **arguments: ArrayLike) -> Values:
        """Apply a `function` of flat arrays in grid units to rapidities as users give them."""

        def in_batches(*rapidities: Array) -> Array:
            flat = [self._fields.grid.position(w) for w in rapidities]
            result = np.empty(flat[0].size)
            for done, batch in enumerate(batches := _batches(flat)):
                _progress.report("predicting", done / len(batches))
                result[batch] = function(*(x[batch] for x in flat))
            return result

        return elementwise(in_batches, **arguments)


def _batches(flat: list[Array]) -> list[Indices]:
    """Group the indices so that no batch has more than `_BATCH` distinct values of an argument."""
    if len(flat) == 1 or flat[0].size <= _BATCH:
        return np.split(np.arange(flat[0].size), range(_BATCH, flat[0].size, _BATCH))
    blocks = [np.unique(x, return_inverse=True)[1] // _BATCH for x in flat]
    key = np.ravel_multi_index(blocks, [block.max() + 1 for block in blocks])
    order = key.argsort()
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
