import os
from pathlib import Path

import hypothesis
import jax
import jaxlib.version
import pytest

from jaxprice.core.garbage import collect_rarely

# Most tests spend longer compiling than running, so `make test` tells XLA how hard to try.
EFFORTS = {
    "none": "--xla_backend_optimization_level=0",
    "light": "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true",
}
if effort := os.environ.get("JAXPRICE_OPTIMIZE"):
    flags = [os.environ.get("XLA_FLAGS", ""), EFFORTS[effort]]
    # XLA aborts on a flag that it does not know.
    flags += ["--xla_cpu_use_fusion_emitters=false"] * (jaxlib.version.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()

collect_rarely()
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True)
hypothesis.settings.load_profile("quick")


@pytest.fixture(scope="session")
def cases():
    """Reference markets with known optima, when they lie beside the checkout."""
    folder = Path(__file__).parents[2] / "shared" / "cases"
    if not folder.is_dir():
        pytest.skip("the reference markets are not here")
    return folder


@pytest.fixture
def command(capsys):
    """Run the command line in this process, and return its status, output and errors."""
    from jaxprice.cli.app import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call
