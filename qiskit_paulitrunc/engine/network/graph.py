"""The graph of a network: the circuit's own, or a chain in an order chosen from the gates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph, csr_array

from .timeline import Timeline

Edge = tuple[int, int]

#: A tensor has ``2 * bond ** degree`` entries, so a graph of higher degree is routed.
_MAX_DEGREE = 4
#: A loop of fewer edges is short. A chain is then tried first, if no more edges cross any cut.
_SHORT_LOOP, _NARROW_CUT = 8, 4
#: Longer loops count as this long.
_LONG_LOOP = 32
#: Up to this many qubits, a chain holds any state at a small bond.
_FEW_QUBITS = 10
#: Up to this many qubits, an eigenvector that orders them is quick to find.
_SPECTRAL_QUBITS = 600


class Graph:
    """A connected graph with one qubit on each site.

    Attributes:
        name: ``"own"`` or ``"chain"``.
        qubits: The qubit on each site.
        sites: The site of each qubit.
        edges: Pairs of sites, the lower first.
        neighbours: Each site's, in the order of its tensor's legs.
        widest_cut: The most edges of the circuit's own graph that share one of its edges.
    """

    def __init__(
        self, name: str, qubits: list[int], edges: Iterable[Edge], widest_cut: int = 1
    ) -> None:
        self.widest_cut = widest_cut
        self.name, self.qubits = name, qubits
        self.sites = {qubit: site for site, qubit in enumerate(qubits)}
        self.edges = sorted(edges)
        self.neighbours: list[list[int]] = [[] for _ in qubits]
        self.edge_index: dict[Edge, int] = {}
        for index, (a, b) in enumerate(self.edges):
            self.neighbours[a].append(b)
            self.neighbours[b].append(a)
            self.edge_index[a, b] = self.edge_index[b, a] = index
        self.is_tree = len(self.edges) < len(qubits)
        self.degree = max(map(len, self.neighbours))

    @cached_property
    def neighbour_table(self) -> np.ndarray:
        """(sites, degree) ``neighbours``, filled up with -1."""
        width = max(self.degree, 1)
        return np.array([own + [-1] * (width - len(own)) for own in self.neighbours])

    @cached_property
    def _adjacency(self) -> csr_array:
        return _adjacency(len(self.qubits), self.edges)

    def trees(self, roots: np.ndarray, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """(roots, sites) Each site's distance from each root, and its next site towards it.

        A site that is farther than ``reach`` has the number of sites as its distance.
        """
        distances, parents = csgraph.dijkstra(
            self._adjacency, indices=roots, unweighted=True, return_predecessors=True, limit=reach
        )
        return np.minimum(distances, len(self.qubits)).astype(np.int32), parents

    def qubits_behind(self) -> np.ndarray:
        """For each edge, the sites of the smaller tree that cutting it frees, or else infinity."""
        counts = np.full(len(self.edges), np.inf)
        left, behind = [set(own) for own in self.neighbours], [1] * len(self.qubits)
        leaves = [site for site, own in enumerate(left) if len(own) == 1]
        for leaf in leaves:  # taking off a leaf may make another
            for site in left[leaf]:
                counts[self.edge_index[leaf, site]] = min(behind[leaf], len(behind) - behind[leaf])
                behind[site] += behind[leaf]
                left[site].remove(leaf)
                leaves += [site] * (len(left[site]) == 1)
        return counts

    @cached_property
    def loop_lengths(self) -> np.ndarray:
        """For each site, the length of the shortest walk from it around a loop and back."""
        size, (a, b) = len(self.qubits), np.array(self.edges).T
        lengths = []
        for sites in np.array_split(np.arange(size), 1 + size * size // 2**18):
            distances, parents = self.trees(sites, _LONG_LOOP // 2)
            closing = (parents[:, a] != b) & (parents[:, b] != a)
            closing &= np.maximum(distances[:, a], distances[:, b]) < size
            walks = distances[:, a] + distances[:, b] + 1
            lengths.append(walks.min(axis=1, where=closing, initial=_LONG_LOOP))
        return np.concatenate(lengths)

    @property
    def shortest_loop(self) -> float:
        """The length of the shortest loop."""
        return np.inf if self.is_tree else float(self.loop_lengths.min())

    @property
    def has_short_loops(self) -> bool:
        """Whether a loop is short enough for strong correlations to go around it."""
        return self.shortest_loop < _SHORT_LOOP


def graphs_for(timeline: Timeline) -> list[Graph]:
    """The graphs that suit a timeline, the most promising first."""
    qubits = timeline.qubits
    index = {qubit: site for site, qubit in enumerate(qubits)}
    counts: Counter[Edge] = Counter()
    for level in timeline.levels:
        for gate in level.pairs:
            a, b = index[gate.qubits[0]], index[gate.qubits[1]]
            counts[min(a, b), max(a, b)] += 1
    edges = sorted(counts)
    own = Graph("own", qubits, edges + _joins(len(qubits), edges))
    if own.is_tree and own.degree < _MAX_DEGREE:
        return [own]
    order, widest_cut = _chain_order(len(qubits), edges, [counts[edge] for edge in edges])
    chain = Graph(
        "chain", [qubits[site] for site in order], pairwise(range(len(qubits))), widest_cut
    )
    if own.degree > _MAX_DEGREE or len(qubits) <= _FEW_QUBITS:
        return [chain]
    if widest_cut <= _NARROW_CUT and own.has_short_loops:
        return [chain]
    return [own] if own.is_tree else [own, chain]


def _adjacency(size: int, edges: list[Edge], weights: list[int] | None = None) -> csr_array:
    a, b = np.array(edges, dtype=np.int32).reshape(-1, 2).T
    values = np.tile(np.ones(len(a)) if weights is None else np.array(weights, dtype=float), 2)
    return csr_array((values, (np.append(a, b), np.append(b, a))), shape=(size, size))


def _joins(size: int, edges: list[Edge]) -> list[Edge]:
    """Edges that make a graph connected. They get no gate, so their bonds stay at one."""
    adjacency = _adjacency(size, edges)
    count, labels = csgraph.connected_components(adjacency, directed=False)
    parts: list[list[int]] = [[] for _ in range(count)]
    for site in np.argsort(np.diff(adjacency.indptr), kind="stable").tolist():
        parts[labels[site]].append(site)
    ends = ((left[:2][-1], right[0]) for left, right in pairwise(parts))
    return [(min(pair), max(pair)) for pair in ends]


def _chain_order(size: int, edges: list[Edge], counts: list[int]) -> tuple[list[int], int]:
    """The order that keeps the gates shortest, and the most edges that cross one of its cuts."""
    adjacency = _adjacency(size, edges, counts)
    orders = [np.arange(size), csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)]
    if size <= _SPECTRAL_QUBITS:
        # The Laplacian's lowest mode orders a connected part. A qubit linked to most others would
        # pull them all together, so its edges count for less.
        degrees = np.maximum(np.diff(adjacency.indptr), 1)
        weights = adjacency.toarray() / np.maximum.outer(degrees, degrees) ** 2
        count, labels = csgraph.connected_components(adjacency, directed=False)
        mode = np.zeros(size)
        for part in (np.flatnonzero(labels == label) for label in range(count)):
            if len(part) > 2:
                laplacian = csgraph.laplacian(weights[np.ix_(part, part)])
                mode[part] = np.linalg.eigh(laplacian)[1][:, 1].round(9)
        orders.append(np.lexsort((mode, labels)))
    spans = [np.sort(np.argsort(order)[np.array(edges)], axis=1) for order in orders]
    best = int(np.argmin([(span[:, 1] - span[:, 0]) @ counts for span in spans]))
    opened, closed = (np.bincount(ends, minlength=size) for ends in spans[best].T)
    return orders[best].tolist(), int((opened - closed).cumsum().max())
