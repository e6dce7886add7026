"""Constant elasticity of variance."""

from typing import Any, Self

from cevjax.core.fields import Field, as_floats, numeric_field
from cevjax.models.model import Model


class CEV(Model):
    """Constant elasticity of variance, absorbed at zero. All arguments broadcast.

        dS = (rate - dividend_yield) S dt + sigma S_ref (S / S_ref)^(alpha + 1) dW

    Args:
        spot: Today's price of the underlying.
        sigma: The local volatility at `reference_spot`.
        alpha: The elasticity: 0 is Black-Scholes, and negative is the equity skew.
        rate: Continuously compounded: a fraction, or a `Curve`.
        dividend_yield: Continuously compounded: a fraction, or a `Curve`.
        reference_spot: S_ref, by default `spot`. Delta and gamma hold it fixed.
        dividends: A `Dividends`, a list of (time, amount) tuples, or a {time: amount} dict.
            An amount such as "3%" is proportional.
    """

    sigma: Field
    alpha: Field
    reference_spot: Field

    def __init__(
        self,
        spot: Any,
        sigma: Any,
        alpha: Any,
        rate: Any,
        dividend_yield: Any = 0.0,
        *,
        reference_spot: Any = None,
        dividends: Any = None,
    ) -> None:
        self.sigma = numeric_field("sigma", sigma)
        self.alpha = numeric_field("alpha", alpha)
        self.reference_spot = as_reference(spot, reference_spot)
        own = {"sigma": sigma, "alpha": alpha, "reference_spot": reference_spot}
        self.set_market(spot, rate, dividend_yield, dividends, **own)

    @property
    def is_cev(self) -> bool:
        """False for a subclass that changes the dynamics."""
        own = type(self).volatility, type(self).local_volatility, self.drift, self.generator
        plain = CEV.volatility, CEV.local_volatility, None, None
        return all(mine is theirs for mine, theirs in zip(own, plain, strict=True))

    @property
    def is_fixed_in_level(self) -> bool:
        return self.is_cev

    @classmethod
    def from_textbook(
        cls, spot: Any, delta: Any, beta: Any, rate: Any, dividend_yield: Any = 0.0, *, dividends: Any = None
    ) -> Self:
        """The model dS = (rate - dividend_yield) S dt + delta S^beta dW, with sigma taken at `spot`."""
        alpha = as_floats("beta", beta) - 1
        sigma = as_floats("delta", delta) * numeric_field("spot", spot) ** alpha
        return cls(spot, sigma, alpha, rate, dividend_yield, dividends=dividends)

    def to_textbook(self) -> tuple[Field, Field]:
        """(delta, beta) such that the diffusion term is delta S^beta dW."""
        return self.sigma * self.reference_spot**-self.alpha, self.alpha + 1

    def local_volatility(self, level: Any) -> Field:
        """The volatility of returns when the underlying is at `level`."""
        return self.sigma * (as_floats("level", level) / self.reference_spot) ** self.alpha

    def volatility(self, time: Any, level: Any) -> Field:
        """`local_volatility`, in the form that every model gives it."""
        return self.local_volatility(level)


def as_reference(spot: Any, reference_spot: Any) -> Field:
    if reference_spot is None:
        return numeric_field("spot", spot)
    return numeric_field("reference_spot", reference_spot)
