"""Time the diffusion surrogate on one rank and on two, each with one thread, over loopback.

    python benchmarks/ranks.py [default] [layered]

"default" is the whole solve with KAN(); "layered" is four iterations and the estimate with
KAN(hidden=[8, 8]). The wall ratio needs two idle cores. The CPU ratio, of one rank's time to the
busier of two, leaves out waiting, and is about the same on a busy machine.
"""

import json
import os
import runpy
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path


def work(case):
    import torch
    import torch.distributed as dist

    import pgkinn_ufl as pg
    from pgkinn_ufl.solvers.distributed import gathered, is_root, summed

    posed = runpy.run_path(str(Path(__file__).parents[1] / "examples/diffusion_family.py"))["posed"]
    equation, bcs = posed(pg.KAN(hidden=[8, 8]) if case == "layered" else None)
    sizes, all_reduce = [], dist.all_reduce

    def counted(tensor, **options):
        sizes.append(tensor.numel())
        all_reduce(tensor, **options)

    gathered(None)  # connect, so that no rank's start-up is timed
    dist.all_reduce = counted
    warnings.simplefilter("ignore", pg.ConvergenceWarning)
    wall, cpu = time.perf_counter(), time.process_time()
    limit = 4 if case == "layered" else None
    uh = pg.solve(equation, bcs=bcs, progress=False, max_iterations=limit)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    dist.all_reduce, iterations = all_reduce, uh.report.iterations

    # The same sums again, with no rank waiting for another's work.
    buffers, repeats = [torch.zeros(size, dtype=torch.float64) for size in sizes], []
    for _ in range(5):
        started = time.perf_counter()
        for buffer in buffers:
            summed(buffer)
        repeats.append(time.perf_counter() - started)
    figures = {
        "wall": wall,
        "cpu": max(gathered(cpu)),
        "sums": len(sizes) / iterations,
        "megabytes": 8e-6 * sum(sizes) / iterations,
        "milliseconds": 1e3 * min(repeats) / iterations,
    }
    if is_root():
        print(json.dumps(figures))


def launch(case, ranks):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", __file__, case]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    return json.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__" and "RANK" in os.environ:
    work(sys.argv[1])
elif __name__ == "__main__":
    print("| Network | One rank | Two ranks | Wall ratio | CPU ratio | Summed in each iteration |")
    print("|---" * 6 + "|")
    for case in sys.argv[1:] or ("default", "layered"):
        one, two = launch(case, 1), launch(case, 2)
        cells = (
            case,
            f"{one['wall']:.1f} s",
            f"{two['wall']:.1f} s",
            f"{one['wall'] / two['wall']:.2f}",
            f"{one['cpu'] / two['cpu']:.2f} ({one['cpu']:.1f} s, {two['cpu']:.1f} s)",
            f"{two['megabytes']:.1f} MB in {two['sums']:.0f} sums, {two['milliseconds']:.0f} ms",
        )
        print("|", " | ".join(cells), "|", flush=True)
