"""Ready weak forms. Each file is short: copy one to start a form of your own."""

from pgkinn_ufl.forms.diffusion import diffusion_advection_reaction
from pgkinn_ufl.forms.elasticity import lame, linear_elasticity, stress, von_mises
from pgkinn_ufl.forms.hyperelasticity import neo_hookean, neo_hookean_energy
from pgkinn_ufl.forms.incompressible import incompressible_elasticity, incompressible_stress
from pgkinn_ufl.forms.navier_stokes import navier_stokes
from pgkinn_ufl.forms.stokes import stokes

__all__ = [
    "diffusion_advection_reaction",
    "incompressible_elasticity",
    "incompressible_stress",
    "lame",
    "linear_elasticity",
    "navier_stokes",
    "neo_hookean",
    "neo_hookean_energy",
    "stokes",
    "stress",
    "von_mises",
]
