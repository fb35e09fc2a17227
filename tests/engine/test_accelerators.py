"""No accelerator is needed: lowering shows what one would be asked to run."""

import types

import jax
import numpy as np
import optax
import pytest

import jaxprice as jp
from jaxprice.certificates.holdout import Holdout
from jaxprice.core.draws import stream_keys
from jaxprice.core.staging import split
from jaxprice.engine import loop
from jaxprice.engine.blocks import largest_block
from jaxprice.engine.job import make_job, make_plan
from jaxprice.experiments.sell import sale_job
from jaxprice.sellers.baselines import as_seller
from tests.divisible import KINDS, random_divisible
from tests.helpers import Textbook, random_market

LOOSE = jp.Schedule(alpha=50, delta=0.9, lambda_=1, beta=1, sigma=1e6, price_ceiling=1)
SELLERS = {
    "dual-descent": jp.DualDescent(),
    "optax": jp.DualDescent(optimizer=optax.adam(0.1)),
    "owel": jp.OWel(),
    "scheduled": jp.OWel(schedule=LOOSE),
    "bun-to-price": jp.BunToPrice(restarts=3),
    "commit": jp.LearnThenCommit(jp.OWel()),
    "at-cost": jp.AtCost(),
    "fixed": jp.FixedPolicy(jp.Policy([1, 2, 3], "markup", 1)),
    "holdout": Holdout(jp.Policy(np.ones(3), "gumbel", 1), np.ones(3)),
    "own": Textbook(),
}
BUYERS = {
    "weighted": lambda: random_market(weights=np.arange(40), ties="random"),
    "logit": lambda: jp.Market(jp.UnitDemand(jp.Logit([1, 2], sample=100)), cost=0, supply=0.1),
    "sampler": lambda: jp.Market(
        jp.Quadratic(jp.Sampler(lambda key: jax.random.normal(key, (2,)), sample=100), 1),
        cost=0,
        supply=0.1,
    ),
    "ball": lambda: random_divisible("ces", 0, "ball")[0],
    **{kind: lambda kind=kind: random_divisible(kind, 0)[0] for kind in KINDS},
}


def assert_lowers(job):
    form, arrays = split(job)
    ids = np.arange(4, dtype=np.uint32)
    block = jax.eval_shape(lambda arrays: loop.begin(form.fill(arrays), ids, None), arrays)

    def chunk(arrays, leaves, stop):
        given = jax.tree.unflatten(jax.tree.structure(block), leaves)
        return jax.tree.leaves(loop.advance(form.fill(arrays), given, stop))

    export = jax.export.export(jax.jit(chunk), platforms=("cuda", "tpu"))
    text = export(jax.device_put(arrays), jax.tree.leaves(block), np.int32(8)).mlir_module()
    assert "stablehlo.while" in text
    assert "f64>" not in text
    assert not any(word in text for word in ("custom_call", "stablehlo.send", "stablehlo.outfeed"))


@pytest.mark.parametrize("name", SELLERS)
def test_every_seller_lowers_with_no_callback_and_no_float64(name):
    seller = as_seller(SELLERS[name])
    assert_lowers(make_job(random_market(), seller, make_plan(seller, 10**6, 4), stream_keys(0)))


@pytest.mark.parametrize("name", BUYERS)
def test_every_buyer_lowers_with_a_stock(name):
    assert_lowers(sale_job(BUYERS[name](), jp.DualDescent(), 1000, 0, "halt", 2))


def test_blocks_follow_an_accelerators_memory():
    def card(gigabytes):
        return types.SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes << 30}
        )

    assert (
        largest_block(1, 8, card(16))
        == 4 * largest_block(1, 8, card(4))
        == 8 * largest_block(1, 64, card(16))
    )
