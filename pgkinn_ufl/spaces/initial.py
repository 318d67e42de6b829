class InitialCondition:
    pass
