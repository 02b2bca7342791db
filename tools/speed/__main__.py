"""Holds the odometry to its targets of speed. Exits with status 1 if any is missed."""

import argparse
import functools

from edgevo import InputError
from tools.sim_cases.case import Result
from tools.speed import compiling, frame_time, scaling
from tools.speed.runs import runs

OF_EACH_RUN = (frame_time.tail, frame_time.slowest, frame_time.outside, frame_time.floor)
OF_THEIR_OWN = (scaling.length, scaling.pixels, compiling.kernels, compiling.start, compiling.cold)


def main() -> int:
    measures = {measure.__name__: measure for measure in OF_EACH_RUN + OF_THEIR_OWN}
    parser = argparse.ArgumentParser(
        prog="tools/benchmark-speed",
        description=__doc__,
        epilog="measures:\n" + "\n".join(f"  {name:8} {measure.__doc__}" for name, measure in measures.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="MEASURE", help="(default: all)")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these recordings, scenes or modes")
    parser.add_argument("--simulated", action="store_true", help="use the simulator even if ../shared is there")
    parser.add_argument("--passes", type=int, default=7, metavar="N", help="a frame's time is its least of N")
    args = parser.parse_args()
    if unknown := set(args.names) - set(measures):
        parser.error(f"no measure is called {min(unknown)!r}; choose from {', '.join(measures)}")
    if args.passes < 1:
        parser.error("--passes must be at least 1")

    passed, loaded = [], functools.cache(lambda: list(runs(args.only, args.simulated)))
    for name in args.names or measures:
        measure = measures[name]
        try:
            parts = (
                [measure(run, args.passes) for run in loaded()] if measure in OF_EACH_RUN else [measure(args.passes)]
            )
        except InputError as error:
            parser.error(str(error))
        if not parts:
            parser.error("no run has both that recording and that mode")
        print(f"{name}: {measure.__doc__}", flush=True)
        for line in (line for part in parts for line in part):
            passed += [line.passed] if isinstance(line, Result) else []
            print(f"  {line}" if isinstance(line, Result) else f"        {line}", flush=True)
    if passed:
        print(f"{sum(passed)} of {len(passed)} targets met")
    return int(not all(passed))


if __name__ == "__main__":
    raise SystemExit(main())
