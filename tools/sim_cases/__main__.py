"""Holds the odometry to its targets on simulated runs. Exits with status 1 if any is missed."""

import argparse
import fnmatch
import time

from tools.sim_cases import CASES


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/benchmark-sim", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help="names or patterns such as 'flight-*' (default: all)")
    parser.add_argument("--list", action="store_true", help="describe the cases and run none")
    parser.add_argument("--short", action="store_true", help="the short forms: few seeds, brief runs, the same targets")
    parser.add_argument("--seeds", type=int, metavar="N", help="this many runs of each")
    parser.add_argument("--seconds", type=float, help="runs this long, but no shorter than the short form")
    args = parser.parse_args()
    for pattern in args.names:
        if not fnmatch.filter(CASES, pattern):
            parser.error(f"no case is called {pattern!r}; choose from {', '.join(CASES)}")
    if not all(0 < number <= 3600 for number in (args.seeds, args.seconds) if number is not None):
        parser.error("--seeds and --seconds must be above 0 and at most 3600")

    passed, started = [], time.monotonic()
    for name, case in CASES.items():
        if args.names and not any(fnmatch.fnmatch(name, pattern) for pattern in args.names):
            continue
        trial = case.trial(args.short, args.seeds, args.seconds)
        reduced = "" if trial == case.full else f", in place of {len(case.full.seeds)} x {case.full.seconds:g} s"
        print(f"{name} ({len(trial.seeds)} x {trial.seconds:g} s{reduced}): {case.summary}", flush=True)
        for result in () if args.list else case.measure(trial):
            passed.append(result.passed)
            print(f"  {result}", flush=True)
    if passed:
        print(f"{sum(passed)} of {len(passed)} targets met, in {time.monotonic() - started:.0f} s")
    return int(not all(passed))


if __name__ == "__main__":
    raise SystemExit(main())
