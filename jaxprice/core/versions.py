"""The versions that stored results carry."""

import importlib.metadata


def versions() -> dict[str, str]:
    """The libraries that decide the numbers."""
    return {
        name: importlib.metadata.version(name) for name in ("jaxprice", "jax", "jaxlib", "numpy")
    }
