"""What an empty follow-up question says about its missing filter.

An answer proves that the question applied. If the other rows were then drawn at the model's full rate, too many would
have been asked. So a drawn value under which a question applies is kept only with the chance that such a question goes
unanswered. The filter's own gaps show that chance: 1 less the answers, over the rows that its model expects were asked.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ....spec.expressions.evaluation import truth
from ....spec.expressions.parsing import Expression
from ..skips_and_bounds import Limits

_BY_CHANCE = 2.5  # standard errors, within which the rate among observed filters serves, since it is more precise


@dataclass(frozen=True)
class Unanswered:
    """For each condition on the filter: the rows that answered none of its questions, and the chance of that."""

    limits: Limits
    conditions: list[tuple[Expression, np.ndarray, float]]

    @classmethod
    def of(cls, limits: Limits, draw_freely: Callable[[], np.ndarray]) -> Self | None:
        """None if no row's answers say anything. `draw_freely` draws the filter without its rules."""
        questions: dict[Expression, list[str]] = defaultdict(list)
        for rule in limits.rules:
            if rule.side is None and rule.owner != limits.column.name:
                questions[rule.condition].append(rule.owner)
        answers = {condition: _answered(limits, names) for condition, names in questions.items()}
        if not any(answered.any() for answered in answers.values()):
            return None
        values, free, conditions = limits.values, draw_freely(), []
        seen = replace(limits, rows=np.flatnonzero(~np.isnan(values.observed(limits.column.name))))
        for condition, answered in answers.items():
            holds = limits.holds(condition, free)
            count, asked = int((answered & ~np.isnan(holds)).sum()), int((holds == 1).sum())
            if count:
                applies = np.broadcast_to(truth(condition, values.lookup) == 1, values.size)[seen.rows]
                usual = np.count_nonzero(applies & _answered(seen, questions[condition])) / (applies.sum() or 1)
                noise = np.sqrt(count * (1 - count / len(free)) + usual**2 * asked * (1 - asked / len(free)))
                rate = usual if abs(count - usual * asked) < _BY_CHANCE * noise else min(count / (asked or 1), 1.0)
                conditions.append((condition, ~answered, 1 - rate))
        return cls(limits, conditions)

    def chance(self, rows: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Who skips one question tends to skip others, so the least chance serves, and not the product."""
        limits, chance = self.limits.where(rows), np.ones(len(rows))
        for condition, unanswered, share in self.conditions:
            chance = np.where(unanswered[rows] & (limits.holds(condition, drawn) == 1), np.fmin(chance, share), chance)
        return chance


def _answered(limits: Limits, questions: list[str]) -> np.ndarray:
    return np.any([limits.required(name) for name in questions], axis=0)
