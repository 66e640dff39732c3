"""The exponential kernel."""

from spartan_bayes._types import RealLike
from spartan_bayes.kernels.matern import MaternFamily
from spartan_bayes.space.anisotropy import Anisotropy


class Exponential(MaternFamily):
    """C(r) = variance exp(-r / scale), the Matérn kernel with nu = 1/2.

    Args:
        variance: The covariance at distance zero.
        scale: The distance at which the correlation is 1/e.
        dim: The dimension of space.
        anisotropy: A stretch and rotation of the distances.
    """

    def __init__(
        self,
        variance: RealLike,
        scale: RealLike,
        dim: int = 2,
        *,
        anisotropy: Anisotropy | None = None,
    ) -> None:
        super().__init__(variance, scale, 0.5, dim, anisotropy)
