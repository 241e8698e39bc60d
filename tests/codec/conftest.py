import numpy as np
import pytest


@pytest.fixture(scope="session")
def clustered():
    """4,000 vectors of 30 dimensions with uneven norms and spectrum, and 100 queries like them."""
    rng = np.random.default_rng(7)
    x = rng.standard_normal((12, 30))[rng.integers(12, size=4100)] + rng.standard_normal((4100, 30))
    x *= np.linspace(1.5, 0.5, 30) * rng.lognormal(0, 0.2, (4100, 1))
    return x[100:].astype(np.float32), x[:100].astype(np.float32)
