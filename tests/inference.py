"""Two statistical checks that are too slow for CI: `python -m tests.inference`."""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy import stats

import expjax as ej

DATA_SETS = 200


def product(params):
    return ej.Gamma(params[0], 1) * ej.LogNormal(params[1], params[2])


def intervals_cover():
    rng, truth = np.random.default_rng(0), (2.0, 0.5, 0.8)
    shape = (DATA_SETS, 2000)
    data = rng.gamma(truth[0], 1, shape) * rng.lognormal(*truth[1:], shape)
    result = ej.map_in_chunks(
        lambda row: ej.fit(product, (1.0, 0.0, 1.0), row, positive=(True, False, True)),
        data,
        chunk_size=4,
    )
    distances = np.abs(np.transpose(result.params) - truth) / np.transpose(result.standard_errors)
    covered = np.sum(distances < stats.norm.isf(0.025), axis=0)
    print(f"{result.converged.sum()} of {DATA_SETS} converged; coverage {covered / DATA_SETS}")
    low, high = stats.binom(DATA_SETS, 0.95).interval(0.995)
    return result.converged.all() and ((covered >= low) & (covered <= high)).all()


def nuts_recovers():
    rng, truth = np.random.default_rng(0), {"a": 12.0, "b": 1.0, "fast": 6.0, "slow": 0.5}
    data = rng.gamma(truth["a"], 1 / truth["fast"], 1000) + rng.gamma(
        truth["b"], 1 / truth["slow"], 1000
    )

    def model():
        # The priors tell the two terms apart, and are wide enough to leave the work to the data.
        medians = {"a": 8.0, "b": 1.5, "fast": 4.0, "slow": 0.7}
        p = {
            name: numpyro.sample(name, dist.LogNormal(np.log(m), 0.5))
            for name, m in medians.items()
        }
        law = ej.Gamma(p["a"], p["fast"]) + ej.Gamma(p["b"], p["slow"])
        numpyro.sample("y", ej.to_numpyro(law), obs=data)

    kernel = NUTS(model, dense_mass=True, target_accept_prob=0.9, init_strategy=init_to_median)
    sampler = MCMC(
        kernel,
        num_warmup=300,
        num_samples=600,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    divergent = float(sampler.get_extra_fields()["diverging"].mean())
    good = divergent < 0.01
    for name, row in summary(sampler.get_samples(group_by_chain=True)).items():
        print(
            f"{name} = {truth[name]}: {row['mean']:.2f} ({row['std']:.2f}) R-hat {row['r_hat']:.3f}"
        )
        good &= row["r_hat"] < 1.01 and abs(row["mean"] - truth[name]) < 3 * row["std"]
    print(f"{divergent:.1%} divergences")
    return good


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(not all([intervals_cover(), nuts_recovers()]))
