"""Fit seeded random problems on default settings, and score the results against references."""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import ldstop_tf as ld
from benchmarks.problems import ALL_FAMILIES, FAMILIES, problem
from benchmarks.problems.summary import Comparison, Record, summary


def run(
    seed: int, family: str, sampled: bool = False, seconds: float | None = None
) -> list[Record]:
    """Fits one problem. An exception from the library fails both of its points."""
    posed = problem(seed, family)
    truth, started = posed.reference(), time.perf_counter()
    try:
        trainer = ld.LDSTOPTrainer(posed.process, posed.observable, seed=seed)
        if sampled:
            trainer.compile(sampled=True)
        budget = {} if seconds is None else {"seconds": seconds}
        result = trainer.fit(posed.k, verbose=0, **budget)
    except Exception as error:
        fitted = np.full((4, 2), np.nan)
        verdicts = [("failed", str(error), f"raised {type(error).__name__}")] * 2
    else:
        fitted = np.array([result.scgf, result.scgf_err, result.a, result.a_err])
        methods = getattr(result, "method", ["", ""])
        verdicts = list(zip(result.status, result.reasons, methods, strict=True))
    elapsed = time.perf_counter() - started
    scgf = np.transpose([*fitted[:2], truth.scgf, truth.scgf_err]).tolist()
    a = np.transpose([*fitted[2:], truth.a, truth.a_err]).tolist()
    return [
        Record(
            seed,
            family,
            posed.description,
            k,
            *map(str, verdicts[place]),
            elapsed,
            Comparison(*scgf[place]),
            Comparison(*a[place]),
            posed.kind,
        )
        for place, k in enumerate(posed.k.tolist())
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.problems", description=__doc__)
    add = parser.add_argument
    add("first_seed", type=int, nargs="?")
    add("count", type=int, nargs="?", help="of problems, one a seed")
    add("--family", nargs="+", action="extend", choices=ALL_FAMILIES, help="cycle through these")
    add("--sampled", action="store_true", help="forbid summing")
    add("--seconds", type=float, help="the budget of each fit")
    add("--log", type=Path, help="append a line of JSON for each point")
    add("--summary", type=Path, nargs="+", metavar="LOG", help="summarise logs, and fit nothing")
    options = parser.parse_args(arguments)
    if options.summary:
        lines = [line for log in options.summary for line in log.read_text().splitlines()]
        print(summary([Record.from_json(json.loads(line)) for line in lines]))
        return
    if options.count is None or options.first_seed < 0:
        parser.error("give a first seed of 0 or more and a count, or --summary")
    families, records = options.family or FAMILIES, []
    for seed in range(options.first_seed, options.first_seed + options.count):
        for record in run(seed, families[seed % len(families)], options.sampled, options.seconds):
            records.append(record)
            print(record, flush=True)
            if options.log:
                with options.log.open("a") as log:
                    log.write(json.dumps(record.to_json()) + "\n")
    print("\n" + summary(records))
