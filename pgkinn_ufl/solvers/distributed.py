def is_root() -> bool:
    return True
