"""What an imputation method declares of itself, so that settings can be checked without knowing any method."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from .errors import SrmiError, did_you_mean, listed
from .sections.options import MethodOptions


@dataclass(frozen=True)
class MethodTraits:
    name: str
    types: tuple[str, ...]  # that it imputes; the first is the type that naming the method implies
    _: KW_ONLY
    options: tuple[str, ...] = ()  # the fields of `MethodOptions` that it reads
    copies_values: bool = True  # it may hand out observed numbers or donors' labels, which a release must guard
    logit_per_level: tuple[str, ...] = ()  # the types for which it fits an equation a level, so that levels must be few
    shifts_levels: bool = False  # it applies `delta` to the probabilities of labels
    bootstrap: Literal["fit", "donors"] | None = None  # on weighted rows its own fit serves, or donors in blocks do
    factored: bool = False  # the factored sampler has this model too
    evaluated_on: tuple[str, ...] = ()  # the types on which `evaluate` tries it unasked

    def copies(self, options: MethodOptions) -> bool:
        """Whether it may hand out observed values, by itself or by rounding to them."""
        return self.copies_values or options.to_observed

    def settle(self, general: MethodOptions, own: MethodOptions) -> MethodOptions:
        """Top-level options reach the methods that have them. A column's own must all suit its method."""
        given = own.model_dump(exclude_unset=True)
        if foreign := [name for name in given if name not in self.options]:
            remedy = (
                f"Its options are {listed(self.options)}." if self.options else "It has none; choose another `method`."
            )
            raise SrmiError(f"the method {self.name} has no option {listed(foreign)}. {remedy}")
        return MethodOptions(**({name: getattr(general, name) for name in self.options} | given))


Methods = Mapping[str, MethodTraits]


def unknown_method(method: str, where: str, known: Collection[str]) -> str:
    hint = did_you_mean(method, known) or f" The methods are {', '.join(sorted(known))}."
    return f"{where}: there is no method '{method}'.{hint}"
