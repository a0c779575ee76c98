"""Splits off the work that depends on the weights alone, so that it is done once for all tiles.

That is mostly the kernels' Winograd transforms, and BatchNorm's factors.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend import core


def hoist(function: Callable[..., jax.Array], weights: Any, *inputs: Any) -> tuple[Callable, Callable]:
    """Returns `prepare` and `finish`: `finish(prepare(weights), *inputs)` is `function(weights, *inputs)`.

    The arguments here give only shapes. The inputs are plain arrays.
    """
    with jax.disable_jit():  # Nested functions are inlined, so that their parts can be hoisted too.
        traced = jax.make_jaxpr(function)(weights, *inputs)
    whole, count = traced.jaxpr, len(jax.tree.leaves(weights))
    of_weights, of_inputs = whole.invars[:count], whole.invars[count:]

    def dependents(sources: list[core.Var]) -> set[core.Var]:
        found = set(sources)
        for equation in whole.eqns:
            if not found.isdisjoint(_variables(equation.invars)):
                found.update(equation.outvars)
        return found

    late = dependents(of_inputs)
    early = dependents(of_weights) - late
    late_equations = (each for each in whole.eqns if late.issuperset(each.outvars))
    used_late = (each for equation in late_equations for each in _variables(equation.invars))
    handed_over = [each for each in dict.fromkeys([*used_late, *_variables(whole.outvars)]) if each in early]

    def part(arguments: list[core.Var], without: set[core.Var], results: list[Any]) -> Callable:
        equations = [each for each in whole.eqns if without.isdisjoint(each.outvars)]
        names = whole.debug_info.with_unknown_names()
        jaxpr = whole.replace(invars=arguments, outvars=results, eqns=equations, debug_info=names)
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, traced.consts))

    first = part(of_weights, late, handed_over)
    second = part([*handed_over, *of_inputs], early, whole.outvars)
    return lambda weights: first(*jax.tree.leaves(weights)), lambda ready, *inputs: second(*ready, *inputs)[0]


def _variables(atoms: Iterable[Any]) -> list[core.Var]:
    return [each for each in atoms if isinstance(each, core.Var)]
