import pkgutil
import subprocess
import sys

import jaxprice as jp


def in_fresh_python(script):
    return subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout


def test_every_public_name_loads_is_documented_and_shadows_no_subpackage():
    assert all(getattr(jp, name).__doc__ for name in jp.__all__)
    assert not {module.name for module in pkgutil.iter_modules(jp.__path__)} & set(jp.__all__)


def test_importing_creates_no_array_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "from jaxprice import *\n"
        "from jax._src import xla_bridge\n"
        "after = {name: jax.config.values[name] for name in before}\n"
        "print(before == after, xla_bridge.backends_are_initialized())"
    )
    assert in_fresh_python(script).split() == [b"True", b"False"]


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from jaxprice.cli.app import run; run(['learn', '--help'])\n"
        "print(sorted({'jax', 'numpy', 'pandas', 'matplotlib'} & sys.modules.keys()))"
    )
    assert in_fresh_python(script).splitlines()[-1] == b"[]"
