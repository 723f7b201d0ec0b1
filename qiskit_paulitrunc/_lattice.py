"""A device's couplers as an undirected graph, and where its qubits sit in a picture."""

from __future__ import annotations

from typing import Any

import numpy as np
import rustworkx as rx
from qiskit.transpiler import CouplingMap

Edge = tuple[int, int]


def lattice(device: Any) -> rx.PyGraph:
    """Return the graph of a `CouplingMap`, or of anything with one as its `coupling_map`.

    Node indices are qubits. Each coupler appears once, as (lower, higher), in sorted order.
    """
    coupling_map = getattr(device, "coupling_map", device)
    if coupling_map is None:
        raise ValueError(
            f"{device!r} has no coupling map. Pass a CouplingMap, such as heavy_hex.eagle() or "
            "CouplingMap.from_full(num_qubits)."
        )
    if not isinstance(coupling_map, CouplingMap):
        raise TypeError(
            f"Expected a CouplingMap or a backend, not {type(device).__name__}. "
            "Wrap a list of edges as CouplingMap(edges)."
        )
    edges = sorted({(min(edge), max(edge)) for edge in coupling_map.get_edges()})
    graph = rx.PyGraph()
    graph.add_nodes_from(range(max(coupling_map.physical_qubits, default=-1) + 1))
    graph.add_edges_from_no_data(edges)
    return graph


def positions(graph: rx.PyGraph) -> np.ndarray:
    """Return (qubits, 2) coordinates, y upward, in which a coupler is about one unit long."""
    in_rows = _row_positions(graph)
    return _stress_positions(graph) if in_rows is None else in_rows


def _row_positions(graph: rx.PyGraph) -> np.ndarray | None:
    """Lay out a chip that is numbered row by row, as IBM's are; None for any other.

    A coupler between consecutive qubits runs to the right, and any other runs down.
    """
    if not graph.num_nodes() or not rx.is_connected(graph):
        return None

    def step(a: int, b: int) -> np.ndarray:
        return np.sign(b - a) * np.array([1, 0] if abs(b - a) == 1 else [0, -1])

    points = np.zeros((graph.num_nodes(), 2))
    for a, b in rx.dfs_edges(graph, 0):
        points[b] = points[a] + step(a, b)
    closes = all((points[b] - points[a] == step(a, b)).all() for a, b in graph.edge_list())
    return points if closes and len(np.unique(points, axis=0)) == len(points) else None


def _stress_positions(graph: rx.PyGraph) -> np.ndarray:
    """Match distances in the plane to those in the graph, by stress majorisation."""
    hops = rx.distance_matrix(graph, null_value=np.inf)
    np.fill_diagonal(hops, 0)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh((centred.mean(axis=1, keepdims=True) - centred) / 2)
    points = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]))
    points += np.random.default_rng(0).normal(scale=0.05, size=points.shape)
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, rtol=1e-10, hermitian=True)
    for _ in range(200):
        offsets = points[:, None] - points
        pull = weights * hops / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        points = solve @ np.einsum("ab,abk->ak", pull, offsets)
    return points
