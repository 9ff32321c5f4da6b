"""A chapter's checks: of a measurement, of a remark in its text, and of a student's answer."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._checks import Array
from ._page import building_html, pm, say
from ._parameters import has_defaults, size

_SIGMAS = 4
_WRONG_FACTOR = 1.25  # the build requires that an answer which is off by so much is refused


def check(
    name: str,
    measured: float,
    error: float,
    predicted: float,
    *,
    bias: float = 0.0,
    main: bool = True,
) -> None:
    """Require that a measurement agrees with its prediction, and display what that can resolve.

    `name` says in Markdown what was `measured`. That may miss the `predicted` value, which must not
    be zero, by four times its standard `error`. The `bias` widens this for a known systematic
    error, by that share of the measurement. A larger miss is an `AssertionError`.

    A check is `main` if the chapter's conclusion rests on it. Then the build of the book, with the
    default `parameters`, also fails if a prediction that is off by 10 % would have passed, or by
    20 % at the quick profile.
    """
    measured, error, predicted = float(measured), float(error), float(predicted)
    if not math.isfinite(predicted) or predicted == 0:
        raise ValueError(f"predicted must be finite and not zero, got {predicted}")
    comparison = f"{name}: {pm(measured / predicted, error / abs(predicted))} of the prediction."
    tolerance = (_SIGMAS * error + bias * abs(measured)) / abs(predicted)
    lowest, highest = measured / predicted - tolerance, measured / predicted + tolerance
    if not lowest <= 1 <= highest:
        raise AssertionError(f"{comparison} It may miss by {tolerance:.2g} at most.")
    resolution = (
        f"The check fails for a prediction that is {100 * (1 - lowest):.1f} % lower "
        f"or {100 * (highest - 1):.1f} % higher."
    )
    goal = size(quick=0.2, standard=0.1, paper=0.1)
    is_weak = max(1 - lowest, highest - 1) >= goal
    if main and is_weak and building_html() and has_defaults():
        raise AssertionError(f"{comparison} {resolution} It should catch {goal:.0%}.")
    say(f"{comparison} {resolution}")


def remark(holds: object, claim: str) -> None:
    """Guard a claim that the text makes about the chapter's default parameters only.

    The `claim` is a sentence in Markdown. If it fails, that is an `AssertionError`, or only a note
    once the reader has changed the `parameters`. For a law of physics, use `check` or ``assert``.
    """
    if holds:
        return
    if has_defaults():
        raise AssertionError(claim)
    say(f"**Note.** Your run does not show what the text says of the default one: {claim}")


class Exercise:
    """The self-check of an exercise, in which a student writes a function.

    The right values are computed at once, so nothing that the student assigns later changes them.
    The attribute `answer` is the function that was checked last if that was right, or else None.

    Parameters
    ----------
    reference : callable
        Returns the right value for the arguments of a case: a number, an array, or a tuple or a
        dict of these.
    cases : iterable of tuples
        The arguments with which the student's function is tried. It gets copies of them.
    rtol, atol : float
        The relative and the absolute tolerance, as in `numpy.isclose`.
    statistic : callable, optional
        Turns what the student's function returns into what `reference` returns. Use it to compare
        the moments of random numbers, for example.

    Examples
    --------
    >>> from toda_lib import book
    >>> exercise = book.Exercise(lambda x: x**2, cases=[(2.0,), (3.0,)])
    >>> exercise.check(lambda x: x * x)
    <IPython.core.display.Markdown object>
    >>> exercise.answer(4)
    16
    """

    def __init__(
        self,
        reference: Callable[..., Any],
        cases: Iterable[tuple[Any, ...]],
        *,
        rtol: float = 1e-6,
        atol: float = 0.0,
        statistic: Callable[[Any], Any] = lambda value: value,
    ) -> None:
        self._cases = [copy.deepcopy(case) for case in cases]
        if not self._cases or not all(isinstance(case, tuple) for case in self._cases):
            raise ValueError("cases must be tuples of arguments, as in [(2.0,), (3.0,)]")
        self._expected = [_arrays(reference(*copy.deepcopy(case))) for case in self._cases]
        self._rtol, self._atol, self._statistic = rtol, atol, statistic
        self.answer: Callable[..., Any] | None = None
        wrong = [(x * _WRONG_FACTOR, x) for parts in self._expected for x in parts.values()]
        if building_html() and not any(self._difference(*pair) for pair in wrong):
            raise AssertionError(f"this self-check passes {_WRONG_FACTOR} times the right answer")

    def check(self, answer: Callable[..., Any]) -> None:
        """Display "Not yet", "Right", or how the function `answer` differs from the right one.

        It is not yet written while it returns ``...`` or None. In the build of the book, where the
        solutions are run, a wrong answer is an `AssertionError`.
        """
        self.answer = None
        for case, expected in zip(self._cases, self._expected, strict=True):
            call = f"{getattr(answer, '__name__', 'answer')}({', '.join(map(_brief, case))})"
            try:
                value = answer(*copy.deepcopy(case))
            except Exception as error:
                error.add_note(f"The self-check called {call}.")
                raise
            if isinstance(value, list) and len(expected) > 1:
                value = tuple(value)
            if any(part is None or part is ... for part in _parts(value).values()):
                return say("**Not yet.** Replace each `...` by your code, and run the cell again.")
            if fault := self._fault(value, expected):
                verdict = f"**Not right.** `{call}` {fault}."
                if building_html():
                    raise AssertionError(verdict)
                return say(verdict)
        self.answer = answer
        say("**Right.** Your function passes every case that was tried.")

    def _fault(self, value: Any, expected: dict[Any, Array]) -> str:
        """Say how the `value` of one case differs from the `expected` parts, if it does."""
        try:
            found = _arrays(self._statistic(value))
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            return f"returns `{_brief(value)}`, which does not have the right form ({error})"
        if len(found) != len(expected):
            return f"returns {len(found)} value(s), and should return {len(expected)}"
        if found.keys() != expected.keys():
            return f"returns the parts {list(found)}, and should return {list(expected)}"
        for name in expected:
            if difference := self._difference(found[name], expected[name]):
                return f"{difference}, in {name}" if len(expected) > 1 else difference
        return ""

    def _difference(self, found: Array, expected: Array) -> str:
        if found.shape != expected.shape:
            return f"gives an array of shape {found.shape}, where {expected.shape} is expected"
        differs = ~np.isclose(found, expected, rtol=self._rtol, atol=self._atol)
        if not differs.any():
            return ""
        first = tuple(np.argwhere(differs)[0].tolist())
        text = f"gives {found[first]:.7g}, where {expected[first]:.7g} is expected"
        count = f"{differs.sum()} of {found.size} entries differ"
        return f"{text}, at index {list(first)} ({count})" if found.ndim else text


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, dict):
        return value
    parts = value if isinstance(value, tuple) else (value,)
    return {f"its value number {index}": part for index, part in enumerate(parts, start=1)}


def _arrays(value: Any) -> dict[Any, Array]:
    """Return the parts of a value as new arrays of real or complex numbers."""
    parts = _parts(value).items()
    return {name: np.array(x, complex if np.iscomplexobj(x) else float) for name, x in parts}


def _brief(value: Any) -> str:
    """Write an argument on a part of a line."""
    if isinstance(value, np.ndarray) and value.size > 6:
        return f"<array of shape {value.shape}>"
    text = f"{value:g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 50 and " at 0x" not in text else f"<{type(value).__name__}>"
