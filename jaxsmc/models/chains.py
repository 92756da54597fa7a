"""A model for each chain of a pair, such as an antibody's heavy and light chains."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsmc.backend.pytrees import pytree, static
from jaxsmc.errors import InputError
from jaxsmc.models.alphabets import BREAK, GAPS, Alphabet
from jaxsmc.models.base import Model, RateFunction, check_model


@pytree
class ByChain(Model):
    models: tuple[Model, ...]
    # Each later chain's first site. As a leaf, it lets pairs of one length share their programs.
    edges: Float[Array, "edge"]
    length: int = static()

    @property
    def alphabet(self) -> Alphabet:
        return self.models[0].alphabet

    @property
    def num_sites(self) -> int:
        return self.length

    @property
    def radius(self) -> int | None:
        return self.models[0].radius

    def starts(self) -> list[int]:
        """The first site of each chain."""
        return [0, *np.rint(self.edges).astype(int).tolist()]

    def base_rates(self) -> Float[Array, "site residue new"]:
        rates = jnp.concatenate([model.base_rates() for model in self.models])
        return rates[jnp.sum(jnp.arange(self.length)[:, None] + 0.5 > self.edges[None, :], 1)]

    def rate_function(self) -> RateFunction:
        functions = [model.rate_function() for model in self.models]

        def rates(site: Array, residue: Array, context: Array) -> Array:
            every = jnp.stack([function(site, residue, context) for function in functions])
            return every[jnp.sum(site + 0.5 > self.edges)]

        return rates


def by_chain(models: Sequence[Model], x: str) -> Model:
    """Each chain of x under its own model, at one shared T.

    Parameters
    ----------
    models
        One for each chain. They must agree in alphabet and radius, and suit any length.
    x
        The ancestor, with ``|`` between its chains.

    Examples
    --------
    >>> from jaxsmc.models import jc69
    >>> by_chain([jc69(1), jc69(2)], "A-C|G").base_rates()[:, 0, 1].tolist()
    [1.0, 1.0, 2.0]
    """
    chains = str(x).split(BREAK)
    if len(models) != len(chains):
        raise InputError(f"x has {len(chains)} chains for {len(models)} models; give one for each.")
    for model in models:
        check_model(model)
        differs = (model.alphabet, model.radius) != (models[0].alphabet, models[0].radius)
        if differs or model.radius is None or model.num_sites is not None:
            raise InputError(
                "The chains' models must have one alphabet and one radius, and no rates by site; "
                "else use models.custom."
            )
    if all(model is models[0] for model in models):
        return models[0]
    letters = np.cumsum([len(chain) - sum(map(chain.count, GAPS)) for chain in chains])
    ends = letters // len(models[0].alphabet[0])
    return ByChain(tuple(models), ends[:-1].astype(float), int(ends[-1]))
