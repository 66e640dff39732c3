"""The numbers behind the default priors. docs/priors.md gives their reasons."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Defaults:
    """A spread is the sd of the response about its least-squares trend, or one of those below.

    Attributes:
        link_spread: The variation expected on the scale of a link, such as a log risk.
        beta_spreads: The sd of each standardised coefficient, in sds of the response.
        term_spreads: The scale of the half-normal prior on a term's sd, in spreads.
        noise_spreads: The same for the noise.
        concentration: 95% of the prior of the negative binomial's lies between these.
        relative_cutoff: Likewise for kc times the kernel's length.
        relative_shift: Likewise for eps over the kernel's length.
        asinh_eta1: The mean and sd of asinh(eta1).
        log_ratio_scale: Of the Rayleigh prior on the log of the anisotropy's ratio.
        log_scale_sd: Of the log of each axis's scale, in three or more dimensions.
        region_radius_km: Sites that reach further stay on the sphere, and are not projected.
        outcome_spread: In place of `link_spread`, for the logit of a yes or no.
        amount_spread: The same for the log of a Tweedie mean.
        relative_precision: 95% of the prior of the gamma's shape or the beta's precision lies
            between these multiples of the value at which all scatter would be noise.
        relative_dispersion: Likewise for the Tweedie's squared coefficient of variation.
        power: The ends of the uniform prior on its power.
        relative_scale: 95% of the prior of the scale of Student's t lies between these spreads.
        excess_freedom: Likewise for its degrees of freedom, less 2.
    """

    link_spread: float
    beta_spreads: float
    term_spreads: float
    noise_spreads: float
    concentration: tuple[float, float]
    relative_cutoff: tuple[float, float]
    relative_shift: tuple[float, float]
    asinh_eta1: tuple[float, float]
    log_ratio_scale: float
    log_scale_sd: float
    region_radius_km: float
    outcome_spread: float
    amount_spread: float
    relative_precision: tuple[float, float]
    relative_dispersion: tuple[float, float]
    power: tuple[float, float]
    relative_scale: tuple[float, float]
    excess_freedom: tuple[float, float]


DEFAULTS = Defaults(
    link_spread=0.5,
    beta_spreads=5.0,
    term_spreads=2.0,
    noise_spreads=1.0,
    concentration=(0.5, 500.0),
    relative_cutoff=(0.5, 50.0),
    relative_shift=(1e-3, 1.0),
    asinh_eta1=(2.0, 2.5),
    log_ratio_scale=0.7,
    log_scale_sd=2.0,
    region_radius_km=1500.0,
    outcome_spread=1.25,
    amount_spread=1.0,
    relative_precision=(0.5, 100.0),
    relative_dispersion=(0.02, 20.0),
    power=(1.01, 1.99),
    relative_scale=(0.05, 1.25),
    excess_freedom=(0.5, 60.0),
)
