import numpy as np
import pytest

import jaxprice as jp
from tests.helpers import within_sampling_error


@pytest.mark.parametrize("prices", [[0.0, 0.0, 0.0], [0.1, 2.1, 4.1]])
def test_values_that_differ_in_the_tenth_digit_still_decide_the_choice(prices):
    ranks = np.array([[1, 2, 3], [3, 1, 2], [1, 3, 3], [np.nan, 2, 1], [np.nan] * 3])
    buyers = jp.UnitDemand(np.array([prices]) + 7 + 1e-9 * ranks)
    sale = jp.sell(jp.Market(buyers, cost=0, supply=1), jp.Policy(prices), horizon=4000)
    assert within_sampling_error(sale.sold[0] / 4000, np.array([0.2, 0.4, 0.2]), 4000)
