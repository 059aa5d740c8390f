"""Algebraic decoding of BCH codes: in closed form, or by Berlekamp-Massey and a Chien search.

Polynomials are arrays of field elements with the coefficient of x^i in row i.
"""

from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp.backend import control
from jaxcp.backend.forms import tables_are_cheap
from jaxcp.backend.indexing import look_up
from jaxcp.codes.component import ComponentCode
from jaxcp.codes.field import Field


def _multiply(field: Field, a: Array, b: Array) -> Array:
    # Shifts and XORs vectorise; three table look-ups would not.
    product = jnp.zeros_like(a * b)
    for bit in range(field.degree):
        product ^= a * (b >> bit & 1)
        a = (a << 1) ^ (a >> (field.degree - 1)) * field.polynomial
    return product


def _power_sums(field: Field, radius: int, syndrome: list[Array]) -> Array:
    """S_1 ... S_2t, from the odd ones: S_(j 2^e) is S_j to the power 2^e."""
    per_lane = 30 // field.degree
    shifts = np.arange(per_lane, dtype=np.int32)[None, :, None] * field.degree
    odd = (jnp.stack(syndrome)[:, None] >> shifts & field.order).reshape(-1, syndrome[0].size)
    index = np.arange(1, 2 * radius + 1, dtype=np.int32)
    exponent = index & -index
    base = odd[index // exponent // 2]
    logarithm = look_up(field.logarithms, base) * exponent[:, None] % field.order
    return jnp.where(base == 0, 0, look_up(field.powers, logarithm))


def _locator(field: Field, radius: int, sums: Array) -> tuple[Array, Array]:
    """The error locator and its register length, without inversions; even steps are void."""
    sums = jnp.pad(sums, ((radius, 0), (0, 0)))

    def times_x(polynomial: Array) -> Array:
        return jnp.pad(polynomial[:-1], ((1, 0), (0, 0)))

    def step(state: tuple[Array, ...], index: Array) -> tuple[tuple[Array, ...], None]:
        locator, helper, scale, length = state
        window = lax.dynamic_slice_in_dim(sums, 2 * index, radius + 1)[::-1]
        terms = _multiply(field, locator, window)
        discrepancy = lax.reduce(terms, np.int32(0), lax.bitwise_xor, (0,))[None]
        grows = (discrepancy != 0) & (length <= index)
        return (
            _multiply(field, scale, locator) ^ _multiply(field, discrepancy, times_x(helper)),
            times_x(jnp.where(grows, locator, times_x(helper))),
            jnp.where(grows, discrepancy, scale),
            jnp.where(grows, 2 * index + 1 - length, length),
        ), None

    one = jnp.zeros((radius + 1, sums.shape[1]), jnp.int32).at[0].set(1)
    start: tuple[Array, ...] = (one, one, one[:1], jnp.zeros_like(one[:1]))
    (locator, _, _, length), _ = control.scan(step, start, jnp.arange(radius, dtype=jnp.int32))
    return locator, length[0]


def _pack_positions(bits: np.ndarray) -> np.ndarray:
    padded = np.pad(bits, [(0, 0)] * (bits.ndim - 1) + [(0, -bits.shape[-1] % 32)])
    return np.packbits(padded, axis=-1, bitorder="little").view("<u4")


@cache
def _chien_planes(code: ComponentCode) -> np.ndarray:
    """`[t + 1, m, m, words]`: what each bit of each coefficient adds to each bit of the value.

    Evaluating a polynomial is linear over GF(2), so one XOR serves 32 positions.
    """
    assert code.field is not None
    field, length = code.field, code.length - code.extended
    exponents = np.arange(length)[::-1]
    if code.locators:
        exponents = field.logarithms[list(code.locators[:length])]
    degree, bit, position = np.ogrid[: code.radius + 1, : field.degree, :length]
    values = field.powers[(bit - degree * exponents[position]) % field.order]
    planes = [_pack_positions(values >> plane & 1) for plane in range(field.degree)]
    return np.stack(planes, axis=2)


def _roots(code: ComponentCode, locator: Array) -> Array:
    """A bit for each position at which the locator vanishes, `[length / 32, locators]`."""
    planes, length = _chien_planes(code), code.length - code.extended

    def add_term(value: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        coefficient, plane = term
        for bit in range(planes.shape[1]):
            is_set = (coefficient >> bit & 1)[None, None] == 1
            value ^= jnp.where(is_set, plane[bit, :, :, None], np.uint32(0))
        return value, None

    zero = jnp.zeros((*planes.shape[2:], locator.shape[1]), jnp.uint32)
    value, _ = control.scan(add_term, zero, (locator, jnp.asarray(planes)), unroll=5)
    in_word = _pack_positions(np.ones(length, np.uint8))[:, None]
    return ~lax.reduce(value, np.uint32(0), lax.bitwise_or, (0,)) & in_word


@cache
def _quadratic_roots(field: Field) -> np.ndarray:
    """The logarithms of the two roots of y² + y + 1 = c, as two digits in the base 2^m.

    The index is log c, or the field's order for c = 0. An entry of 0 stands for no roots.
    """
    logarithms, y = field.logarithms, np.arange(2, field.order + 1)
    c = field.powers[2 * logarithms[y] % field.order] ^ y ^ 1
    roots = np.zeros(field.order + 1, np.int32)
    roots[np.where(c, logarithms[c], field.order)] = (
        logarithms[y] | logarithms[y ^ 1] << field.degree
    )
    return roots


def _in_closed_form(code: ComponentCode, syndrome: Array) -> tuple[list[Array], Array]:
    """Up to two errors: their locators are S1 y, for the roots y of y² + y + 1 = S3 / S1³."""
    assert code.field is not None
    field, last = code.field, code.length - code.extended - 1

    def wrapped(exponent: Array, turns: int) -> Array:
        for _ in range(turns):
            exponent = jnp.where(exponent >= field.order, exponent - field.order, exponent)
        return exponent

    first, third = syndrome & field.order, syndrome >> field.degree
    exponent = look_up(field.logarithms, first)
    single = jnp.where(first == 0, code.length, last - exponent)
    if code.radius == 1:
        return [jnp.where(single >= 0, single, code.length)], single >= 0
    ratio = wrapped(look_up(field.logarithms, third) + 3 * (field.order - exponent), 3)
    ratio = jnp.where(third == 0, field.order, ratio)
    roots = look_up(_quadratic_roots(field), ratio)
    pair = [last - wrapped(exponent + y, 1) for y in (roots & field.order, roots >> field.degree)]
    few = jnp.where(first == 0, third == 0, ratio == 0)
    low = jnp.where(few, single, jnp.minimum(*pair))
    high = jnp.where(few, code.length, jnp.maximum(*pair))
    success = (low >= 0) & (few | ((first != 0) & (roots != 0)))
    return [jnp.where(success, at, code.length) for at in (low, high)], success


@cache
def _cubic_roots(field: Field) -> np.ndarray:
    """By log c, the logarithms of the three roots of y³ = c (y + 1), as digits in the base 2^m.

    An entry of 0 stands for fewer roots.
    """
    y = np.arange(2, field.order + 1)
    log_c = (3 * field.logarithms[y] - field.logarithms[y ^ 1]) % field.order
    roots = np.zeros(field.order, np.int32)
    for index in np.flatnonzero(np.bincount(log_c) == 3):
        roots[index] = field.logarithms[y[log_c == index]] @ (1 << field.degree * np.arange(3))
    return roots


@cache
def _positions_by_locator(code: ComponentCode) -> np.ndarray:
    """It is n for the locator 0, which is no error, and -1 for one that no position has."""
    assert code.field is not None
    length = code.length - code.extended
    locators = list(code.locators[:length]) if code.locators else code.field.powers[:length][::-1]
    positions = np.full(code.field.order + 1, -1, np.int32)
    positions[0], positions[locators] = code.length, np.arange(length)
    return positions


def _three_in_closed_form(code: ComponentCode, syndrome: Array) -> tuple[list[Array], Array]:
    """Up to three errors: their locators are S1 + Z, for the roots Z of Z³ + (E / D) Z + D.

    Here D = S3 + S1³ and E = S5 + S1⁵. With Z = y D² / E, that is y³ = (y + 1) E³ / D⁵.
    """
    assert code.field is not None
    field, m, order = code.field, code.field.degree, code.field.order

    def odd_power(exponent: int) -> np.ndarray:
        return np.r_[0, field.powers[exponent * field.logarithms[1:] % order]].astype(np.int32)

    first = syndrome & order
    d_and_e = syndrome >> m ^ look_up(odd_power(3) | odd_power(5) << m, first)
    d, e = d_and_e & order, d_and_e >> m
    log_d = look_up(field.logarithms, d)
    log_e = look_up(field.logarithms, e)
    roots = look_up(_cubic_roots(field), (3 * log_e - 5 * log_d) % order)
    # If E = 0, the roots are the cube roots of D, of which only some fields have three.
    solvable = jnp.where(e == 0, (order % 3 == 0) & (log_d % 3 == 0), roots != 0)
    found = []
    for i in range(3):
        general = (2 * log_d - log_e + (roots >> i * m & order)) % order
        z = look_up(field.powers, jnp.where(e == 0, (log_d + i * order) // 3, general))
        locator = jnp.where(d == 0, first * (i == 0), first ^ z)  # if D = 0, at most one error
        found.append(look_up(_positions_by_locator(code), locator))
    low, high = reduce(jnp.minimum, found), reduce(jnp.maximum, found)
    success = jnp.where(d == 0, e == 0, solvable) & (low >= 0)
    in_order = low, sum(found) - low - high, high
    return [jnp.where(success, at, code.length) for at in in_order], success


def locate_errors(code: ComponentCode, syndrome: list[Array]) -> tuple[list[Array], Array]:
    """As `syndromes.locate_errors`, for a BCH code of any radius."""
    assert code.field is not None
    if code.radius <= 2:
        return _in_closed_form(code, syndrome[0])
    if code.radius == 3 and len(syndrome) == 1 and tables_are_cheap():
        return _three_in_closed_form(code, syndrome[0])
    shape = syndrome[0].shape
    sums = _power_sums(code.field, code.radius, [lane.ravel() for lane in syndrome])
    locator, errors = _locator(code.field, code.radius, sums)
    roots = _roots(code, locator)
    found = lax.population_count(roots).astype(jnp.int32).sum(0, dtype=jnp.int32)
    success = (found == errors) & (errors <= code.radius)
    offset = 32 * np.arange(len(roots), dtype=np.int32)[:, None]

    def take_first(roots: Array, _: None) -> tuple[Array, Array]:
        cleared = roots & (roots - 1)
        lowest = offset + lax.population_count((roots ^ cleared) - 1).astype(jnp.int32)
        first = jnp.where(roots == 0, code.length, lowest).min(0)
        return jnp.where(lowest == first[None], cleared, roots), first

    _, positions = lax.scan(take_first, roots, length=code.radius)
    positions = jnp.where(success[None], positions, code.length)
    return list(positions.reshape(-1, *shape)), success.reshape(shape)
