import pytest

from qiskit_paulitrunc.engine import planner
from qiskit_paulitrunc.engine.dense import gradient
from qiskit_paulitrunc.engine.dense import plan as dense_plan
from qiskit_paulitrunc.engine.sparse import sweep


@pytest.fixture(params=["sparse", "dense"])
def engine(request, monkeypatch):
    """Makes weight truncation take one engine, wherever that engine can run."""

    def choose(self, keys, max_weight, control):
        if request.param == "sparse" or not self.chain() or self.truncate_at != "blocks":
            return None
        return dense_plan.DensePlan(self.chain(), keys, max_weight, self.state, control)

    monkeypatch.setattr(planner.Planner, "_choose_dense", choose)
    return request.param


@pytest.fixture(params=["whole", "split"])
def splitting(request, monkeypatch):
    """Also runs a small case the way a large one goes: in many buckets, or shared among threads."""
    if request.param == "split":
        monkeypatch.setattr(sweep, "_BUCKET_TERMS", 4)
        monkeypatch.setattr(sweep, "_SINGLE_BUCKET_TERMS", 6)
        monkeypatch.setattr(dense_plan, "_THREADED_SIZE", 50)
        monkeypatch.setattr(gradient, "_THREADED_TAPE", 0)
