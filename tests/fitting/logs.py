"""Generated logs of logit buyers, and their likelihood in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

MEAN = np.array([[6.0, 3.0, 4.0], [2.5, 5.5, 3.5], [1.5, 2.0, 7.5]])
WEIGHTS, GOODS = np.array([0.5, 0.3, 0.2]), ["tea", "pie", "jam"]


def generated(rows, mean=MEAN[:1], weights=None, scale=0.8, visits=1, seed=0, shown=1.0):
    random = np.random.default_rng(seed)
    kind = random.choice(len(mean), rows // visits, p=weights).repeat(visits)
    prices = random.uniform(1, 9, (rows, 3)).round(2)
    prices[random.uniform(size=prices.shape) > shown] = np.nan
    utility = np.nan_to_num(np.pad(mean[kind] - prices, ((0, 0), (0, 1))), nan=-np.inf)
    choice = (utility + scale * random.gumbel(size=utility.shape)).argmax(1)
    columns = {f"price.{good}": prices[:, j] for j, good in enumerate(GOODS)}
    log = pd.DataFrame(columns | {"choice": np.array([*GOODS, ""])[choice]})
    return log if visits == 1 else log.assign(home=np.arange(rows) // visits)


def by_household(log, mean, scale, weights):
    """Each household's log-likelihood, or each row's."""
    prices = log.filter(like="price.").to_numpy()
    utility = np.pad((mean[None] - prices[:, None]) / scale, ((0, 0), (0, 0), (0, 1)))
    utility = np.nan_to_num(utility, nan=-np.inf)
    taken = log["choice"].map({name: j for j, name in enumerate([*GOODS, ""])}).to_numpy()
    logs = pd.DataFrame(utility[np.arange(len(log)), :, taken] - logsumexp(utility, 2))
    if "home" in log:
        logs = logs.groupby(log["home"].to_numpy()).sum()
    return logsumexp(logs.to_numpy() + np.log(weights)[None], 1)
