"""A job larger than memory is refused before it is built."""

import numpy as np
import pytest

import jaxgmm
from jaxgmm.data import memory

Y, X = np.random.default_rng(0).normal(size=(2, 50))
BOX = jaxgmm.GMM(lambda y, b: (y - b)[:, None], black_box=True)
JOBS = {
    "draws": lambda count: jaxgmm.iv("y ~ x", {"y": Y, "x": X}).bootstrap(count, seed=0),
    "wild draws": lambda count: jaxgmm.iv("y ~ x", {"y": Y, "x": X}).wild_bootstrap(
        {"x": 0}, count, seed=0
    ),
    "replications": lambda count: BOX.monte_carlo(
        lambda rng, b: b + rng.normal(size=9), 0.0, replications=count, seed=0
    ),
    "rows": lambda count: jaxgmm.GMM(lambda w, b: w - b).fit(np.broadcast_to(1.0, count), 0.0),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_refusal_shows_the_count_and_what_is_free(name, monkeypatch):
    monkeypatch.setattr(memory, "free", lambda: 10**8)
    with pytest.raises(jaxgmm.GMMError, match=f"20,000,000 {name.split()[-1]} need.*100 MB is"):
        JOBS[name](20_000_000)


def test_a_ulimit_counts(monkeypatch, tmp_path):
    limits = "Max data size   900000000   unlimited  bytes\nMax address space  unlimited  unlimited"
    for constant, text in {"_OWN_LIMITS": limits, "_OWN_USE": "VmData:\t  1000 kB"}.items():
        (tmp_path / constant).write_text(text)
        monkeypatch.setattr(memory, constant, tmp_path / constant)
    monkeypatch.setattr(memory, "free", lambda: 10**10)
    assert memory.room_for(10**9) == 900_000_000 - 1_024_000
