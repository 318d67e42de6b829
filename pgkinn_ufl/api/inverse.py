class Observation:
    pass
def inverse_solver(statement, regularization, setting, options):
    raise NotImplementedError
