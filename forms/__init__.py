"""Ready weak forms. Each file is short: copy one to start a form of your own."""

from pgkinn_ufl.forms.diffusion import diffusion_advection_reaction
from pgkinn_ufl.forms.elasticity import lame, linear_elasticity, stress, von_mises
from pgkinn_ufl.forms.hyperelasticity import neo_hookean, neo_hookean_energy

__all__ = [
    "diffusion_advection_reaction",
    "lame",
    "linear_elasticity",
    "neo_hookean",
    "neo_hookean_energy",
    "stress",
    "von_mises",
]
