"""SciPy's dict constraints: find the matrix behind a function, and keep checking it."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conewalk._arrays import EPS, Array, Mask

_KEYS = ("type", "fun", "args", "jac")
_LONG_KEYS = {"function": "fun", "arguments": "args", "jacobian": "jac"}
_SIMILAR = 0.8  # by difflib: "arg", "fn" and "kwargs" reach it, and "tags" does not

_PROBES = 8
_SINGLE_EPS = float(np.finfo(np.float32).eps)
_TINY = 1e-200  # keeps a row of zeros from dividing by zero
# Gaps between the function and its matrix, relative to the size of its terms.
_EXACT = 8 * EPS  # any more may be float32 in the small terms, beside a large float64 constant
_AGREEMENT = 1e-9  # this much still counts as rounding
_SINGLE_AGREEMENT = 128 * _SINGLE_EPS  # the same in float32: room for terms that cancel unseen
_CURVED = 1e-3  # beyond float32 rounding, even where the errors of 2,000 slopes add up
# An inequality in float32 is tightened by this share of its constant. A point on the face then
# passes the user's function as it is, and is not pulled inward by an amount that looks like noise.
_SINGLE_MARGIN = 4 * _SINGLE_EPS
_FAR = 2.0**30  # over a step this long, a constant term no longer blurs a float32 slope
# Over this share of the probes' range, a curve bends by its square times the gap and a kink by
# about itself times the gap. Rounding is as rough there as anywhere.
_SHORT = 1e-3
_ROUGH = 10 * _SHORT


class NotAffine(ValueError):
    pass


@dataclass(frozen=True)
class _Form:
    """A x − limit, as an account of a function."""

    A: Array
    limit: Array
    size: Array  # of the terms where the function was sampled
    is_single: bool  # whether the function computes in float32

    def terms(self, x: Array) -> Array:
        return np.abs(x) @ np.abs(self.A).T + self.size + _TINY

    def gap(self, x: Array, values: Array) -> Array:
        """How far the values are off, relative to their terms; for a point or an array of them."""
        return np.abs(values - (x @ self.A.T - self.limit)) / self.terms(x)


class AffineFunction:
    """fun(x) = A x − limit, which must be ≥ 0, or = 0 for an equality."""

    def __init__(
        self, constraint: Mapping[str, Any], name: str, near: Array, lb: Array, ub: Array
    ) -> None:
        _check_keys(constraint, name)
        kind = str(constraint.get("type", "")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq'")
        if not callable(constraint.get("fun")):
            raise ValueError(f"{name}['fun'] must be a function")
        self.is_equality = kind == "eq"
        self._name, self._fun = name, constraint["fun"]
        self._args = constraint.get("args", ())
        self._lb, self._ub = lb, ub

        self._form = self._find_form(near)
        self.A, self.limit = self._form.A, self._form.limit
        if self._form.is_single and not self.is_equality:
            self.limit = self.limit + self._margin()

    def accepts(self, x: Array) -> bool:
        """Whether the user's function is met at x. Raises if it is not affine after all."""
        agreement = _SINGLE_AGREEMENT if self._form.is_single else _AGREEMENT
        values = self._checked(x, self._form, agreement)
        if not self.is_equality:
            return bool(np.all(values >= 0))
        if self._form.is_single:  # the function cannot tell more than that it agrees with the form
            values = self.A @ x - self.limit
        return bool(np.all(np.abs(values) <= 1e-12 * (1 + np.abs(self.A) @ np.abs(x))))

    def _find_form(self, near: Array) -> _Form:
        lb, ub = self._lb, self._ub
        width = np.minimum(np.maximum(np.abs(near), 1.0), (ub - lb) / 2)
        steps = np.where(near + width <= ub, width, -width)
        self._refuse_a_bend(near, steps * np.random.default_rng(0).uniform(0.3, 1, near.size))
        form = self._identify(near, steps, is_single=False)
        moves = np.random.default_rng(0).uniform(-2, 2, (_PROBES, near.size))
        probes = np.clip(near + width * moves, lb, ub)
        values = np.array([self._checked(x, form, _CURVED) for x in probes])
        gaps = form.gap(probes, values).max(axis=1, initial=0.0)
        # In float32 a large constant can swallow every step, so that there is no gap at all.
        if np.any(gaps > _EXACT) or _fits_single(values).all():
            with suppress(ValueError):  # it failed far away, which alone is no reason to refuse it
                if single := self._single_form(probes, form.size):
                    return single
        for x in probes[gaps > _AGREEMENT]:
            raise self._refusal(x, "departs from its linear form")
        return form

    def _refuse_a_bend(self, near: Array, move: Array) -> None:
        """Three calls expose most curved functions, each of which may cost a simulation."""
        start, middle, end = (self._call(near + share * move) for share in (0.0, 0.5, 1.0))
        if np.any(np.abs(start - 2 * middle + end) > _CURVED * (np.abs(start) + np.abs(end))):
            raise self._refusal(near, "bends")

    def _single_form(self, near_probes: Array, size: Array) -> _Form | None:
        """The form of a function that is affine but for float32 rounding, or else None."""
        lb, ub = self._lb, self._ub
        origin = np.clip(0.0, lb, ub)  # where the terms, and so their rounding, are least
        reach = _FAR * np.maximum(np.abs(origin), 1.0)
        steps = np.clip(np.where(ub - origin >= origin - lb, ub, lb) - origin, -reach, reach)
        form = self._identify(origin, steps, is_single=True)
        form = replace(form, size=size + np.abs(form.limit))
        shares = np.random.default_rng(0).uniform(size=near_probes.shape)
        probes = np.array([near_probes, origin + shares * steps])
        values = self._sample(probes)
        gap = form.gap(probes, values).max(axis=(0, 1))
        if np.all(gap <= _AGREEMENT) or np.any(gap > _SINGLE_AGREEMENT):
            return None
        # So small a gap may yet be a slight curve. The type of the values cannot tell, since
        # float32 is often widened on its way out, but a second difference can.
        short = _SHORT * (np.roll(probes, 1, axis=1) - probes)
        bend = values - 2 * self._sample(probes + short) + self._sample(probes + 2 * short)
        is_rough = (np.abs(bend) / form.terms(probes)).max(axis=(0, 1)) >= _ROUGH * gap
        is_rounding = is_rough | _fits_single(values).all(axis=(0, 1))
        return form if np.all(is_rounding | (gap <= _AGREEMENT)) else None

    def _sample(self, points: Array) -> Array:
        return np.apply_along_axis(self._call, -1, np.clip(points, self._lb, self._ub))

    def _margin(self) -> Array:
        """How far to tighten float32 rows: never by over half the room that the bounds leave."""
        A, lb, ub = self.A, self._lb, self._ub
        terms = np.abs(self.limit) + np.abs(A) @ np.abs(np.clip(0.0, lb, ub))
        room = (A * np.where(A > 0, ub, np.where(A < 0, lb, 0.0))).sum(axis=1) - self.limit
        return np.minimum(_SINGLE_MARGIN * terms, np.maximum(room, 0.0) / 2)

    def _identify(self, near: Array, steps: Array, is_single: bool) -> _Form:
        """By a step along each axis."""
        base = self._call(near)
        A = np.zeros((base.size, near.size))
        ends = np.clip(near + steps, self._lb, self._ub)
        moved = np.flatnonzero(ends != near)
        for index in moved:
            probe = near.copy()
            probe[index] = ends[index]
            A[:, index] = (self._call(probe) - base) / (probe[index] - near[index])
        size = np.abs(A) @ (np.abs(near) + np.abs(steps)) + np.abs(base)
        if is_single:  # with so few digits, each value needs its own bound on the error
            error = _SINGLE_EPS * (np.abs(A) @ np.abs(near) + np.abs(base))
            rise_error = error[:, None] + _SINGLE_EPS * np.abs(A * steps)[:, moved]
        else:
            error = 4 * EPS * size
            rise_error = error[:, None]
        A[:, moved] = _tidy(A[:, moved], rise_error / np.abs(steps[moved]))
        return _Form(A, _tidy(A @ near - base, error), size, is_single)

    def _checked(self, x: Array, form: _Form, agreement: float) -> Array:
        values = self._call(x)
        if np.any(form.gap(x, values) > agreement):
            raise self._refusal(x, "departs from its linear form")
        return values

    def _call(self, x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.array(self._fun(x.copy(), *self._args), dtype=float).ravel()
        except (ArithmeticError, ValueError) as error:
            raise self._refusal(x, f"raised {error!r}") from error
        if not np.isfinite(values).all():
            raise self._refusal(x, "is not a finite number")
        return values

    def _refusal(self, x: Array, what: str) -> NotAffine:
        return NotAffine(
            f"{self._name} is not affine (linear, plus a constant): its function "
            f"{getattr(self._fun, '__name__', '')} {what} at x = {x}. It looked linear at first, "
            "so give it as a NonlinearConstraint, with keep_feasible=True if it is a cheap "
            "formula."
        )


def _check_keys(constraint: Mapping[str, Any], name: str) -> None:
    """SciPy ignores other keys. So do we, unless one looks like a slip for a key that counts."""
    for key in constraint:
        if key in _KEYS or (meant := _resembled_key(str(key).lower())) is None:
            continue
        message = f"{name} has the unknown key {key!r}. Did you mean {meant!r}?"
        if meant not in constraint and meant != "jac":  # to ignore it would change the problem
            raise ValueError(message)
        warnings.warn(f"{message} It is ignored.", stacklevel=2)


def _resembled_key(word: str) -> str | None:
    jumbled = [key for key in _KEYS if sorted(key) == sorted(word)]
    close = jumbled or difflib.get_close_matches(word, [*_KEYS, *_LONG_KEYS], 1, _SIMILAR)
    return _LONG_KEYS.get(close[0], close[0]) if close else None


def _fits_single(values: Array) -> Mask:
    """Which values float32 holds exactly."""
    with np.errstate(over="ignore", under="ignore"):
        return values.astype(np.float32) == values


def _tidy(values: Array, error: Array) -> Array:
    """Round to a short decimal where that is within the error: users write 3, not 3 + 4e-16."""
    digit = 10.0 ** np.ceil(np.log10(np.maximum(100 * error, 1e-300)))
    short = np.array([float(f"{v:.14g}") for v in (np.round(values / digit) * digit).flat])
    short = short.reshape(values.shape)
    return np.where(np.abs(short - values) <= error, short, values)
