def family_solver(statement, setting, options):
    raise NotImplementedError
def with_fixed_geometry(statement, values):
    return statement
