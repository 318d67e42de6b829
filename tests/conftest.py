import contextlib
import runpy
from pathlib import Path

from hypothesis import settings

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def run_example(name, folder):
    """Run examples/<name>.py at its reduced size in a folder, and return its figures."""
    main = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]
    with contextlib.chdir(folder):
        return main(quick=True)
