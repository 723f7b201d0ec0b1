"""The error that a reading makes by ignoring the graph's loops.

A term is read on a tree. On each edge outside that tree, the exact contraction ``Σ_k B_k ⊗ B_k``
over a basis of bond matrices is replaced by its first term, the weights λ. The rest is the mean of
``R ⊗ R`` over random matrices R orthogonal to λ. So reading a term with R on both ends of one such
edge gives a sample whose mean is that loop's correction, and whose spread is the strength of all
the correlations that go around it. The root mean square of a few samples counts both.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import vstack

from ..control import Control
from . import costs
from .reading import Insertions, Strings, read
from .tails import Tail
from .tensors import Network

#: The random matrices on each edge, and the edges nearest to a term that get them.
_SAMPLES, _EDGES = 4, 6
#: The terms that are drawn: in all, and at least and at most for each observable.
_DRAWS, _LEAST_DRAWS, _MOST_DRAWS = 256, 4, 32
#: The share of each bond's squared weights that the samples are taken on.
_LEADING_SHARE = 0.97
#: A sample sees one loop at a time. This factor stands for the larger ones that it misses.
_SAFETY = 1.5


def loop_errors(
    network: Network, tail: Tail, strings: Strings, control: Control
) -> tuple[np.ndarray, float]:
    """Each observable's likely error from loops on a settled network, and the work."""
    graph, errors = network.graph, np.zeros(len(tail.lost))
    if graph.is_tree or network.bond == 1:
        return errors, 0.0
    rng = np.random.default_rng(0)
    network = network.leading_part(_LEADING_SHARE)
    drawn, chances = _draw(tail, strings, rng)
    strings, coeffs, owners = strings.take(drawn), tail.products.coeffs[drawn], tail.owners[drawn]
    terms, edges, hidden = _cut_edges(network, strings, control)
    if not len(terms):
        return errors, 0.0

    # Read each term, and the identity from the same root, with each sample on each of its edges.
    rows, ends = np.repeat(terms, _SAMPLES), np.array(graph.edges)[np.repeat(edges, _SAMPLES)]
    samples, own = np.tile(np.arange(_SAMPLES), len(terms)), strings.take(rows)
    identities = type(own.codes)(own.codes.shape, dtype=own.codes.dtype)
    both = Strings(vstack([own.codes, identities], format="csr"), np.tile(own.roots, 2))
    messages = _random_messages(network, np.unique(edges), rng)
    insertions = Insertions(np.tile(ends, (2, 1)), np.tile(samples, 2), messages)
    inserted, work = read(network, both, control, insertions)
    plain, more_work = read(network, strings, control)
    changes = coeffs[rows] * (inserted[: len(rows)] - plain[rows] * inserted[len(rows) :])

    def by_owner(values: np.ndarray) -> np.ndarray:
        return np.bincount(owners, values, len(errors))

    # (terms, samples) Each term's change over all its edges. It stands for 1 / chance terms.
    totals = np.bincount(rows * _SAMPLES + samples, changes, len(drawn) * _SAMPLES)
    totals = totals.reshape(-1, _SAMPLES)
    apart = by_owner(np.bincount(rows, changes**2, len(drawn)) / chances) / _SAMPLES
    together = sum(
        by_owner(each / chances) ** 2 - by_owner(each**2 * (1 - chances) / chances**2)
        for each in totals.T
    )
    variance = _SAFETY**2 * np.maximum(apart, together / _SAMPLES)
    variance += by_owner((coeffs * hidden) ** 2 / chances)
    return np.sqrt(variance), work + more_work + costs.BATCH * (len(drawn) + len(graph.qubits)) / 4


def _draw(tail: Tail, strings: Strings, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Some terms of each observable, with chances in proportion to their coefficients."""
    sizes = np.abs(tail.products.coeffs) * (np.diff(strings.codes.indptr) > 0)
    count = np.clip(_DRAWS // len(tail.lost), _LEAST_DRAWS, _MOST_DRAWS)
    chances = np.minimum(count * sizes / np.maximum(tail.sums(sizes), 1e-300)[tail.owners], 1)
    # Evenly spaced marks on the running sum of the chances leave out no observable.
    drawn = np.flatnonzero(np.diff(np.floor(chances.cumsum() + rng.uniform()), prepend=0))
    return drawn, chances[drawn]


def _cut_edges(
    network: Network, strings: Strings, control: Control
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entangled edges that each term's tree leaves out, nearest to the term first.

    Returns:
        A term and an edge for each such pair. Also, for each term, a guess at what only two loops
        together carry: on a stabilizer state that can be the whole value.
    """
    graph, codes = network.graph, strings.codes
    a, b = np.array(graph.edges).T
    entanglement = np.array([min(1.0, 2 * own[1:] @ own[1:]) for own in network.weights])
    used, columns = np.unique(codes.indices, return_inverse=True)
    distances, parents = graph.trees(used)
    terms, edges, hidden = [], [], np.zeros(len(strings.roots))
    for term, root in enumerate(np.searchsorted(used, strings.roots).tolist()):
        control.check()
        cut = np.flatnonzero((parents[root, a] != b) & (parents[root, b] != a) & (entanglement > 0))
        reach = distances[columns[codes.indptr[term] : codes.indptr[term + 1]]].min(axis=0)
        gaps = reach[a[cut]] + reach[b[cut]]
        order = np.lexsort((distances[root, a[cut]] + distances[root, b[cut]], gaps))
        count = max(_EDGES, min(int(np.count_nonzero(gaps <= 1)), 8 * _EDGES))
        edges += cut[order[:count]].tolist()
        terms += [term] * min(count, len(cut))
        if len(cut) > 1:
            strengths = entanglement[cut] ** 2 * 0.5 ** np.maximum(gaps - 3, 0)
            hidden[term] = np.sort(strengths)[-2:].prod() / 2
    return np.array(terms, dtype=np.int64), np.array(edges, dtype=np.int64), hidden


def _random_messages(
    network: Network, edges: np.ndarray, rng: np.random.Generator
) -> dict[tuple[int, int], np.ndarray]:
    """Hermitian matrices with entries of size one, less their part along λ, as messages."""
    messages = {}
    for edge in edges.tolist():
        weights, (a, b) = network.weights[edge], network.graph.edges[edge]
        size, diagonal = len(weights), np.arange(len(weights))
        phases = rng.uniform(0, 2 * np.pi, (_SAMPLES, size, size))
        matrices = np.exp(1j * (phases - phases.mT))
        signs = rng.standard_normal((_SAMPLES, size))
        signs -= np.outer(signs @ weights, weights)
        matrices[:, diagonal, diagonal] = (
            signs * np.sqrt((size - 1) / np.vecdot(signs, signs))[:, None]
        )
        matrices /= np.sqrt(np.outer(weights, weights))
        messages[a, b], messages[b, a] = matrices, matrices.conj()
    return messages
