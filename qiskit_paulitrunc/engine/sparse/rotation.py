"""A Pauli rotation on a bucket.

An anticommuting term ``P`` becomes ``cos θ P + sin θ i G P``. The work is split into passes over
lists, each free of branches that depend on the data. A pass appends to a list by writing the entry
in any case, and advancing the list's length only if it belongs there.

The dropped terms that are drawn go into ``likely``, as twice their slot, plus one for the product
of that slot and the generator; and their coefficients into ``dropped``.
"""

from __future__ import annotations

from ..intrinsics import shifted
from ..jit import Pointer, subkernel, wide
from .bucket import LIVE, LOST, LOST_SQUARES, SALT, Bucket, append, find, may_hold, sign_of
from .rules import (
    ROUNDING,
    Rules,
    add,
    assign,
    keeps,
    least_drawn,
    lose,
    passes,
    product_rank,
    product_weight,
    record,
    settle,
)


@subkernel
def match(
    bucket: Bucket, rules: Rules, count: int, string: Pointer, code: int, capped: bool
) -> tuple[int, int]:
    """Sort the live ``hits`` into pairs, in ``hits`` and ``partners``, and ``singles``."""
    hits, singles, coeffs = bucket.hits, bucket.singles, bucket.coeffs
    num_singles = num_likely = num_pairs = wide(0)
    for index in range(count):
        slot = hits[index]
        live = wide(coeffs[slot] != 0)
        likely = may_hold(bucket, wide(bucket.hashes[slot]) ^ code)
        bucket.likely[num_likely] = singles[num_singles] = slot
        num_likely += live & likely
        num_singles += live & ~likely
    for index in range(num_likely):
        slot = bucket.likely[index]
        key = shifted(bucket.keys, slot * bucket.width)
        partner = find(bucket, key, string, wide(bucket.hashes[slot]) ^ code)
        # A partner that an earlier cut dropped as too heavy still has its slot.
        if partner < 0 or (capped and product_weight(bucket, slot, string) > rules.max_weight):
            singles[num_singles] = slot
            num_singles += 1
        else:
            hits[num_pairs], bucket.partners[num_pairs] = slot, partner
            num_pairs += wide(partner > slot) | wide(coeffs[partner] == 0)
    return num_pairs, num_singles


@subkernel
def rotate_pairs(bucket: Bucket, rules: Rules, count: int, cos: float, sin: float) -> int:
    """Rotate the terms whose partner has a slot. Returns the number of drawn terms."""
    drawn, salt = wide(0), bucket.counts[SALT]
    coeffs, lost, squares, live = bucket.coeffs, 0.0, 0.0, 0
    for index in range(count):
        one, two = bucket.hits[index], bucket.partners[index]
        a, b, signed = coeffs[one], coeffs[two], sin * sign_of(bucket, one)
        live -= 1 + wide(b != 0)
        for slot, stays, comes in ((one, cos * a, -signed * b), (two, cos * b, signed * a)):
            total = stays + comes
            total *= abs(total) > ROUNDING * (abs(stays) + abs(comes))
            ranked = abs(total) * bucket.ranks[slot]
            kept = passes(rules, ranked)
            coeffs[slot] = total * kept
            lost += abs(total) * (not kept)
            squares += ranked * ranked * (not kept)
            live += kept
            bucket.likely[drawn], bucket.dropped[drawn] = 2 * slot, total
            drawn += ranked * (not kept) > least_drawn(rules, bucket.hashes[slot], salt)
    bucket.tally[LOST] += lost
    bucket.tally[LOST_SQUARES] += squares
    bucket.counts[LIVE] += live
    return drawn


@subkernel
def rotate_singles(
    bucket: Bucket,
    rules: Rules,
    count: int,
    string: Pointer,
    code: int,
    cos: float,
    sin: float,
    capped: bool,
    drawn: int,
) -> int:
    """Rotate the terms that have no partner, and make those partners that are kept.

    Returns:
        The number of drawn terms, with the ``drawn`` that were listed before.
    """
    salt = bucket.counts[SALT]
    coeffs, lost, squares, live, born = bucket.coeffs, 0.0, 0.0, 0, 0
    for index in range(count):
        slot = bucket.singles[index]
        a = coeffs[slot]
        stays, moves = abs(cos * a), abs(sin * a)
        stays_ranked = stays
        if rules.ranked:
            stays_ranked *= bucket.ranks[slot]
        moves_ranked = moves * product_rank(bucket, rules, slot, string)
        kept, made = passes(rules, stays_ranked), passes(rules, moves_ranked)
        if capped:
            made &= product_weight(bucket, slot, string) <= rules.max_weight
        coeffs[slot] = cos * a * kept
        bucket.hits[born], bucket.saved[born] = slot, a
        born += made
        live -= not kept
        lost += stays * (not kept) + moves * (not made)
        squares += stays_ranked**2 * (not kept) + moves_ranked**2 * (not made)
        least = least_drawn(rules, bucket.hashes[slot], salt)
        bucket.likely[drawn], bucket.dropped[drawn] = 2 * slot, cos * a
        drawn += stays_ranked * (not kept) > least
        bucket.likely[drawn], bucket.dropped[drawn] = 2 * slot + 1, sin * a
        drawn += moves_ranked * (not made) > rules.quantum - least
    for index in range(born):
        parent = wide(bucket.hits[index])
        child = append(bucket, parent, string, code, product_rank(bucket, rules, parent, string))
        coeffs[child] = sin * sign_of(bucket, parent) * bucket.saved[index]
    bucket.tally[LOST] += lost
    bucket.tally[LOST_SQUARES] += squares
    bucket.counts[LIVE] += live + born
    return drawn


@subkernel
def settle_drawn(bucket: Bucket, rules: Rules, count: int, string: Pointer, code: int) -> None:
    """Add back the terms that a rotation has drawn, or keep them."""
    for index in range(count):
        slot, moved = wide(bucket.likely[index]) >> 1, wide(bucket.likely[index]) & 1
        coeff, rank = bucket.dropped[index], bucket.ranks[slot]
        if moved:
            coeff, rank = coeff * sign_of(bucket, slot), product_rank(bucket, rules, slot, string)
        coeff *= settle(bucket, rules, slot, string, moved, coeff, rank)
        if coeff:
            if moved:
                slot = append(bucket, slot, string, code, rank)
            assign(bucket, slot, coeff)


@subkernel
def rotate_for_gradient(
    bucket: Bucket,
    rules: Rules,
    counts: tuple[int, int],
    string: Pointer,
    code: int,
    cos: float,
    sin: float,
    capped: bool,
    variable: bool,
) -> None:
    """Rotate pairs and singles as above, but keep ghosts and write the tape.

    The two functions above are this one without its branches, for speed.
    """
    num_pairs, num_singles = counts
    for index in range(num_pairs + num_singles):
        paired = index < num_pairs
        one = wide(bucket.hits[index] if paired else bucket.singles[index - num_pairs])
        two = wide(bucket.partners[index]) if paired else -1
        a, b = bucket.coeffs[one], bucket.coeffs[two] if paired else 0.0
        sign = sign_of(bucket, one)
        s, size = sign * sin, abs(a) + abs(b)
        new_a = add(rules, cos * a, -s * b, size if variable else abs(cos * a) + abs(s * b))
        new_b = add(rules, cos * b, s * a, size if variable else abs(cos * b) + abs(s * a))
        rank = bucket.ranks[two] if paired else product_rank(bucket, rules, one, string)
        keep_a, keep_b = keeps(rules, new_a, bucket.ranks[one]), keeps(rules, new_b, rank)
        if capped and not paired:
            keep_b &= product_weight(bucket, one, string) <= rules.max_weight
        if keep_b and not paired:
            two = append(bucket, one, string, code, rank)
        assign(bucket, one, new_a * keep_a)
        if two >= 0:
            assign(bucket, two, new_b * keep_b)
        lose(bucket, new_a * (not keep_a), bucket.ranks[one])
        lose(bucket, new_b * (not keep_b), rank)
        slope_a, slope_b = -sin * a - sign * cos * b, sign * cos * a - sin * b
        rows = (cos * keep_a, -s * keep_a, s * keep_b, cos * keep_b)
        record(
            bucket, rules, (float(one), float(two)) + rows + (slope_a * keep_a, slope_b * keep_b)
        )
