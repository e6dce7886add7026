"""A model's functions with every number that they depend on made a leaf, so that kernels can take them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun


@dataclass(frozen=True)
class _Program:
    """Equal where the code is, so that a closure made afresh at each step of a fit compiles once."""

    text: str
    traced: Any = field(compare=False)

    @classmethod
    def of(cls, jaxpr: Any) -> "_Program":
        types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in (*jaxpr.constvars, *jaxpr.invars)]
        # The jaxpr names any custom rules, and its lowering spells out every constant.
        return cls(str(jaxpr) + jax.jit(lambda *values: _run(jaxpr, values)).lower(*types).as_text(), jaxpr)


def _run(jaxpr: Any, values: Sequence[Array]) -> Array:
    split = len(jaxpr.constvars)
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, values[:split]))(*values[split:])[0]


class OpenFunction(eqx.Module):
    """A function of (time, level), with what it closed over and then its own leaves in `parameters`."""

    parameters: tuple[Any, ...]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, function: Any) -> "OpenFunction":
        numbers, rest = eqx.partition(function, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
        leaves, structure = jax.tree.flatten(numbers)

        def call(leaves: list, time: Array, level: Array) -> Array:
            value = jnp.asarray(eqx.combine(jax.tree.unflatten(structure, leaves), rest)(time, level), float)
            if value.size != 1:
                raise ValueError(f"{name}(time, level) must give one number for two, got shape {value.shape}")
            return value.reshape(())

        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        try:
            traced = jax.make_jaxpr(call)(leaves, number, number)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            advice = "write it with jax.numpy, and with jnp.where in place of `if`"
            raise TypeError(f"JAX cannot trace {name}(time, level): {advice}") from error
        return cls((*traced.consts, *leaves), _Program.of(traced.jaxpr))

    def __call__(self, time: Array, level: Array) -> Array:
        jaxpr = self.program.traced
        given = zip((*self.parameters, time, level), (*jaxpr.constvars, *jaxpr.invars), strict=True)
        # The function keeps the precision in which it was traced.
        values = [jnp.asarray(value).astype(variable.aval.dtype) for value, variable in given]
        return _run(jaxpr, values).astype(level.dtype)


def reads_first_argument(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether that array enters the formula of any result."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    reached = {program.invars[0]}
    for equation in program.eqns:
        if any(isinstance(given, Var) and given in reached for given in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(result, Var) and result in reached for result in program.outvars)
