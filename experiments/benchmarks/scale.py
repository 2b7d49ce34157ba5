"""The CPU time of a cycle of `fit` on Lorenz-96, forecast included: by the number of variables, and beside DAPPER."""

import argparse
import multiprocessing
import os

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ["THP_MEM_ALLOC_ENABLE"] = "1"  # huge pages, as the command line asks for

import numpy as np

import torch_oem as oem
from experiments.resources import peak_megabytes, timed
from experiments.tables import heading, mean_and_range, row

MEMBERS, Q, R = 40, 0.3, 0.5
CYCLES = {100: 200, 1000: 200, 10_000: 48, 100_000: 24}  # by the number of variables


def prepare(n, cycles):
    """Return the state before a record, the record, and a call that estimates Q from it."""
    dynamics = oem.systems.Lorenz96(n)
    states, y = oem.StateSpaceModel(dynamics, Q, R).simulate(40 + cycles)
    start, y = states[39].clone(), y[40:].clone()
    model = oem.StateSpaceModel(dynamics, oem.StationaryCovariance(n, 1.0), R, prior_mean=start, prior_cov=1.0)
    options = {"estimate": "Q", "method": "online", "filter": "local", "members": MEMBERS, "progress": False}
    return start, y, lambda: oem.fit(model, y, **options)


def load_kernels():
    prepare(200, 4)[2]()


def milliseconds(call, cycles):
    return 1e3 * timed(call)[1] / cycles


def print_cost(n, cycles):
    load_kernels()
    taken = milliseconds(prepare(n, cycles)[2], cycles)
    row(f"{n:,}", cycles, f"{taken:,.1f}", f"{peak_megabytes():,.0f}")


def curves():
    """Fit each size in a fresh process, so that the peak memory is its own."""
    heading("Variables", "Cycles", "CPU milliseconds per cycle", "Peak MB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for case in CYCLES.items():
            pool.apply(print_cost, case)


def dapper(n=1000, cycles=200, peer_cycles=10):
    """Time DAPPER's LETKF and `fit` in turns, so that whatever else the machine does slows both alike."""
    from experiments.benchmarks.peers import dapper_filters

    load_kernels()
    start, y, fit = prepare(n, cycles)
    peer = dapper_filters.letkf(
        "lorenz96", y[:peer_cycles].numpy(), Q * np.eye(n), R * np.eye(n), start.numpy(), 1.0, MEMBERS
    )
    ours, theirs = np.transpose([(milliseconds(fit, cycles), milliseconds(peer, peer_cycles)) for _ in range(5)])
    heading("Variables", "`fit`, ms", "DAPPER's LETKF, ms", "Ratio")
    row(f"{n:,}", *(mean_and_range(values, 1) for values in (ours, theirs, theirs / ours)))


def main():
    parts = {part.__name__: part for part in (curves, dapper)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts, help="dapper needs the extra `bench`")
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
