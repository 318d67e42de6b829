def minimize(*a, **k):
    raise NotImplementedError
def collocate(*a, **k):
    raise NotImplementedError
