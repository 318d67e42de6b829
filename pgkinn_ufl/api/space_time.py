def initial_condition(value, t, target):
    raise NotImplementedError
def space_time_solver(statement, setting, options):
    raise NotImplementedError
