"""Every refusal and warning of the library. Each message gives the cause and the remedy."""


class PGKinnError(Exception):
    """Base class of every refusal."""


class FormError(PGKinnError):
    """An expression, form, space or condition that has no meaning."""


class MeshError(PGKinnError):
    """A mesh, mesh file or place that cannot be used."""


class DataError(PGKinnError):
    """Measurements, points or a saved file that cannot be used."""


class SolveError(PGKinnError):
    """A problem that cannot be solved as it is posed."""


class PGKinnWarning(UserWarning):
    """The result may not be what was meant."""


class ConvergenceWarning(PGKinnWarning):
    """A solve stopped short of its tolerance."""
