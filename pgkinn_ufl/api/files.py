def write(*a, **k):
    raise NotImplementedError
def load(*a, **k):
    raise NotImplementedError
def read_image(*a, **k):
    raise NotImplementedError
def read_function(*a, **k):
    raise NotImplementedError
