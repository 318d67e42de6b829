def plot(*a, **k):
    raise NotImplementedError
def compare(*a, **k):
    raise NotImplementedError
