"""The exported model is the one that we sample, and NumPyro's NUTS finds what our samplers find."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import potential_energy

import spartan_bayes as sb
from benchmarks.agreement import CASES, arguments_of, compare
from spartan_bayes.inference.density import MarginalDensity
from spartan_bayes.inference.given_draws import site_shapes
from spartan_bayes.inference.latent_density import JointDensity
from spartan_bayes.model.likelihoods.table import FAMILIES
from spartan_bayes.model.terms.fields import FIELD_KINDS, NO_FIELD
from spartan_bayes.model.terms.table import TERM_KINDS
from spartan_bayes.options import OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::spartan_bayes.SpartanWarning")
# One of each kind of field, term and count. benchmarks/agreement.py runs them all.
SAMPLED = ["spartan", "flexible", "leroux", "poisson", "besag", "bg-lattice", "none"]


def parts_of(cases):
    specs = [sb.numpyro_model(**arguments_of(case))._model.spec for case in cases]
    calls = {call for spec in specs for call in TERM_KINDS if f" {call}" in spec.formula}
    return {name for spec in specs for name in spec.fields}, {s.family for s in specs}, calls


@pytest.mark.slow
def test_every_field_family_and_term_has_a_case():
    assert parts_of(CASES)[:2] == ({*FIELD_KINDS, NO_FIELD}, set(FAMILIES))
    fields, families, calls = parts_of(SAMPLED)
    assert families >= {"gaussian", "poisson", "negative-binomial", "binomial"}
    assert calls == set(TERM_KINDS)
    spaces = {FIELD_KINDS[name].space for name in fields - {NO_FIELD}}
    assert spaces == {kind.space for kind in FIELD_KINDS.values()}


def test_it_takes_every_option_of_a_fits_model():
    ours, of_fit = (inspect.signature(each).parameters for each in (sb.numpyro_model, sb.fit))
    of_sampler = {
        "method",
        "chains",
        "warmup",
        "draws",
        "target_accept",
        "seed",
        "progress",
        "client",
    }
    assert dict(ours) == {name: each for name, each in of_fit.items() if name not in of_sampler}
    assert set(OPTIONS) <= set(ours)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_unconstrained_density_is_our_samplers(case):
    model = sb.numpyro_model(**arguments_of(case))
    shapes = site_shapes(model._exported, {})[0]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    declared = model._model.declared.priors.declared
    stretched = [name for name, prior in declared.items() if prior.reaches_zero]

    def potential(z):
        pieces = zip(shapes.items(), jnp.split(z, ends[:-1]), strict=True)
        values = {name: piece.reshape(shape) for (name, shape), piece in pieces}
        values |= {name: 2 * values[name] for name in stretched}
        return potential_energy(handlers.seed(model, 0), (), {}, values)

    if model._model.likelihood.is_gaussian:
        ours = MarginalDensity(model._model)
    else:
        ours = JointDensity(model._model).with_observed(model._exported._stand_ins)
    z = np.random.default_rng(0).normal(size=(5, ends[-1]))
    wanted = [
        ours.at(own[: ours.size], False).potential + sum(own[ours.size :] ** 2) / 2 for own in z
    ]
    # NumPyro's negative binomial is off by up to 1e-6 a row.
    assert np.ptp(jax.jit(lambda z: jax.lax.map(potential, z))(z) - np.array(wanted)) < 5e-5


@pytest.mark.slow
@pytest.mark.parametrize("case", SAMPLED)
def test_numpyros_nuts_agrees(case):
    found = compare(case, 600)
    assert found.scores.max() < 4.5, found.scores
    assert found.mean < 0.3 and found.sd < 0.25
