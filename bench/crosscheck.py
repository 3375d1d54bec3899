"""Compare every public question and every method with plain references, on composite models.

Each seed runs one of the checks in ``crosschecks/``, in turn. The exit status is 1 if more than
one converged answer in a thousand seeds lies outside its 99.99% interval, or if a planted bias is
missed.
"""

import collections
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from crosschecks import planted, running
from measure import row, start


def _run_seed(job):
    return running.run_check(*job)


def _summary_row(name, verdicts):
    """Print the counts of a set of verdicts. Only converged answers are held to their intervals."""
    converged = [verdict for verdict in verdicts if verdict.converged]
    holds = np.mean([verdict.holds for verdict in converged]) if converged else np.nan
    outside = sum(verdict.outside for verdict in converged)
    row(name, len(verdicts), len(verdicts) - len(converged), f"{holds:.1%}", outside)


def _summary(title, pairs):
    groups = collections.defaultdict(list)
    for name, verdict in pairs:
        groups[name].append(verdict)
    row(title, "answers", "not converged", "95% holds", "outside 99.99%", header=True)
    for name in sorted(groups):
        _summary_row(name, groups[name])
    _summary_row("all", [verdict for _, verdict in pairs])
    print()


def _report_faults(outcome):
    """Print each answer that lies outside its interval, and any refusal, as soon as it is known."""
    place = f"--check {outcome.check} --first {outcome.seed} --seeds 1"
    if outcome.refusal:
        print(f"{place}: refused: {outcome.refusal}", flush=True)
    for verdict in outcome.verdicts:
        if verdict.outside:
            state = "converged" if verdict.converged else "not converged"
            numbers = f"{verdict.value:.6g} for {verdict.truth:.6g}"
            print(f"{place}: {verdict.label} ({verdict.method}; {state}): {numbers}", flush=True)


def compare(options):
    """Random composite models. --check names some checks, and --first moves on to new seeds."""
    names = options.check.split(",") if options.check else list(running.CHECKS)
    seeds = range(options.first, options.first + options.seeds)
    jobs = [(names[seed % len(names)], seed, options.rtol) for seed in seeds]
    outcomes = []
    with ProcessPoolExecutor(options.processes) as pool:
        for outcome in pool.map(_run_seed, jobs):
            _report_faults(outcome)
            outcomes.append(outcome)
    pairs = [(outcome.check, verdict) for outcome in outcomes for verdict in outcome.verdicts]
    print()
    _summary("check", pairs)
    _summary("route, estimator, source", [(verdict.method, verdict) for _, verdict in pairs])
    slowest = max(outcomes, key=lambda outcome: outcome.seconds)
    print(f"The slowest was {slowest.check} on seed {slowest.seed}: {slowest.seconds:.0f} s.")
    outside = sum(verdict.converged and verdict.outside for _, verdict in pairs)
    if outside > max(options.seeds // 1000, 1):
        sys.exit(1)


def plant(options):
    """A bias of 1% in each estimator in turn, and the first check that it fails."""
    names = options.check.split(",") if options.check else planted.names()
    row("estimator", "seed", "detected by", "error", header=True)
    missed = False
    with ProcessPoolExecutor(options.processes) as pool:
        for name, found in zip(names, pool.map(planted.detect, names)):
            if found is None:
                row(name, "", "MISSED", "")
                missed = True
            else:
                seed, verdict = found
                row(name, seed, verdict.label, f"{verdict.value / verdict.truth - 1:+.2%}")
    if missed:
        sys.exit(1)


if __name__ == "__main__":
    start(__doc__, [compare, plant], seeds=1000, first=0, check="", rtol=0.01, processes=2)
