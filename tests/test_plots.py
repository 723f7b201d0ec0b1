import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.primitives import DataBin, PubResult
from qiskit.transpiler import CouplingMap
from scipy.spatial.distance import pdist

from qiskit_paulitrunc import heavy_hex, plots
from qiskit_paulitrunc._lattice import lattice, positions
from qiskit_paulitrunc.comparison import compare


@pytest.fixture
def ax():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("chip", "corners"),
    [
        (heavy_hex.eagle, {0: (0, 0), 13: (13, 0), 14: (0, -1), 113: (1, -12), 126: (14, -12)}),
        (heavy_hex.heron, {0: (0, 0), 15: (15, 0), 16: (3, -1), 155: (15, -14)}),
    ],
)
def test_chips_are_drawn_in_rows(chip, corners):
    points = positions(lattice(chip()))
    assert {qubit: tuple(points[qubit]) for qubit in corners} == corners


@pytest.mark.parametrize(
    "coupling_map",
    [CouplingMap.from_ring(7), CouplingMap.from_heavy_hex(3), CouplingMap([(0, 1), (3, 4)])],
)
def test_qubits_of_any_map_do_not_overlap(coupling_map):
    assert pdist(positions(lattice(coupling_map))).min() > 0.75


def test_lattice_centres_signed_values_and_leaves_the_rest_blank(ax):
    assert plots.plot_lattice({0: -0.2, 2: 0.5}, CouplingMap.from_ring(4), ax=ax) is ax
    discs = ax.collections[1]
    assert discs.get_clim() == (-0.5, 0.5)
    assert discs.get_array().mask.tolist() == [False, True, False, True]


def test_comparison_against_a_sweep_is_sorted(ax):
    table = compare([0.3, 0.1], [0.4, 0.2], hardware_stds=0.1)
    assert plots.plot_comparison(table, [2, 1], ax=ax) is ax
    simulation, hardware = (bars.lines[0].get_ydata().tolist() for bars in ax.containers)
    assert (simulation, hardware) == ([0.2, 0.4], [0.1, 0.3])


def test_comparison_against_simulation(ax):
    plots.plot_comparison(compare([0.3, np.nan], [0.4, 0.2]), ax=ax)
    assert ax.lines[0].get_xydata()[0].tolist() == [0.4, 0.3]


def test_convergence_runs_from_coarse_to_fine(ax):
    results = [PubResult(DataBin(evs=np.array(v), stds=np.array(0.1))) for v in (0.4, 0.5)]
    assert plots.plot_convergence([1e-2, 1e-4], results, exact=0.5, ax=ax) is ax
    assert ax.get_xscale() == "log" and ax.xaxis_inverted()


@pytest.mark.parametrize("plot", [plots.plot_terms, plots.plot_weights])
@pytest.mark.parametrize("checkpoints", [1, 3])
def test_history(ax, plot, checkpoints):
    history = SimpleNamespace(
        gates_done=np.arange(checkpoints),
        num_terms=np.arange(checkpoints) + 1,
        discarded_norm=np.arange(checkpoints) / 10,
        weight_norms=np.eye(checkpoints, 5, k=1),
    )
    assert plot(history, ax=ax) is ax and ax.has_data()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plots.plot_lattice([1, 2], heavy_hex.eagle()), "2 entries for 127 qubits"),
        (lambda: plots.plot_lattice({127: 1}, heavy_hex.eagle()), "no qubit 127"),
        (lambda: plots.plot_comparison(compare([1], [1]), [1, 2]), "x has 2"),
        (lambda: plots.plot_convergence([1], [0.5]), "PubResult"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_missing_matplotlib_names_the_extra():
    script = (
        "import sys; sys.modules.update(matplotlib=None, pandas=None, qiskit_ibm_runtime=None)\n"
        "from qiskit_paulitrunc import comparison, plots\n"
        "plots.plot_comparison(comparison.compare([1], [1]))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'qiskit-paulitrunc[plot]'" in done.stderr.splitlines()[-1]
