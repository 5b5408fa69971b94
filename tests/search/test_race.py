import jax
import numpy as np
import scipy.stats

from jflex.search.race import Entry, Race


def test_the_minimiser_wins_by_a_paired_t_test_over_all_the_trials():
    rng, held = np.random.default_rng(0), np.arange(60) % 3 == np.arange(3)[:, None]
    between, verdicts = jax.jit(jax.vmap(Race.between, (0, 0, 0, None))), []
    for _ in range(40):
        b, coefficients = rng.normal(size=60), rng.normal(size=(3, 8))
        own, other = (b + spread * rng.normal(size=(3, 60)) for spread in (1, 1.15))
        race = between(Entry(coefficients, own), Entry(1.1 * coefficients, other), held, b)
        t = scipy.stats.ttest_rel(abs(b - other)[held], abs(b - own)[held]).statistic
        assert race.minimiser_contends()
        assert race.minimiser_wins() == (t > 1)
        verdicts.append(t > 1)
    assert 10 < sum(verdicts) < 30
