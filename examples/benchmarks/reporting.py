"""What the benchmarks share: their command line, timing, and where tables and plots go."""

import argparse
import itertools
import math
import pathlib
import re
import time

import matplotlib.pyplot as plt
import torch
from torch.profiler import ProfilerActivity, profile

DOCS = pathlib.Path(__file__).resolve().parents[2] / "docs"


def command_line(description):
    """A parser with the options that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short run that changes no docs")
    parser.add_argument("--threads", type=int, default=1)
    return parser


def timed(function):
    """Return function() and its seconds: CPU time on one thread, wall time on several."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    return function(), clock() - start


def for_seconds(seconds, optimizers=()):
    """Loop for a CPU time, and give the optimizers a 5% warm-up and a linear decay over it."""
    groups = [(group, group["lr"]) for optimizer in optimizers for group in optimizer.param_groups]
    start, done = time.process_time(), 0.0
    while done < 1:
        for group, peak in groups:
            group["lr"] = peak * min(0.1 + 18 * done, (1 - done) / 0.95)
        yield done
        done = (time.process_time() - start) / seconds


def peak_bytes(function):
    """The most that torch's CPU allocator held at once, beyond what it held before the call."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))


def threaded(name):
    """A table's name, marked if the run has several threads."""
    threads = torch.get_num_threads()
    return name if threads == 1 else f"{name}-{threads}-threads"


def geometric_mean(values):
    values = list(values)
    return math.exp(sum(map(math.log, values)) / len(values))


def _cell(value):
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)


def write_table(name, header, rows, *, quick):
    """Print a Markdown table, and put it between its markers on the page that has them."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
    print(f"\n{name}\n{table}", flush=True)
    if quick:
        return
    opening, closing = f"<!-- table: {name} -->", "<!-- end -->"
    pages = (page for page in DOCS.glob("benchmarks*.md") if opening in page.read_text())
    page = next(pages, DOCS / "benchmarks.md")
    block, text = f"{opening}\n{table}\n{closing}", page.read_text()
    text, found = re.subn(f"{re.escape(opening)}.*?{closing}", lambda _: block, text, flags=re.S)
    page.write_text(text if found else f"{text}\n{block}\n")


def write_plot(name, figure, *, quick):
    """Save a matplotlib figure as docs/images/<name>.png."""
    if not quick and torch.get_num_threads() == 1:
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=100, bbox_inches="tight")


def bar_chart(name, series, label, *, quick):
    """Grouped bars on a log scale, from {series name: {category: value}}."""
    figure, axes = plt.subplots(figsize=(9, 3.2))
    categories = list(next(iter(series.values())))
    width = 0.8 / len(series)
    for index, (title, values) in enumerate(series.items()):
        places = [place + (index + 0.5) * width - 0.4 for place in range(len(categories))]
        heights = [values[category] - 1 for category in categories]
        axes.bar(places, heights, width, bottom=1, label=title)
    axes.set_xticks(range(len(categories)), categories, rotation=20, ha="right")
    axes.set(yscale="log", ylabel=label)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    write_plot(name, figure, quick=quick)


class Reached(Exception):
    """Ends a solver's run from inside its objective, once that is good enough or too dear."""


def until_gap(problem, gap, budget):
    """The problem's function, wrapped to raise `Reached(calls)`; calls is None over the budget."""
    calls = 0

    def fun(x):
        nonlocal calls
        calls += 1
        value = problem.fun(x)
        if value.item() - problem.f_star <= gap * (1 + abs(problem.f_star)):
            raise Reached(calls)
        if calls >= budget:
            raise Reached(None)
        return value

    return fun


def calls_to_gap(solve, problem, gap, budget):
    """The calls of the function that `solve(fun, x0)` makes to reach a relative gap, or None."""
    try:
        solve(until_gap(problem, gap, budget), problem.x0.clone())
    except Reached as reached:
        return reached.args[0]
    return None


def solved_and_mean(costs, failure):
    """'solved of all', and the geometric mean with each None counted as `failure`."""
    solved = sum(cost is not None for cost in costs)
    return f"{solved} of {len(costs)}", geometric_mean(cost or failure for cost in costs)
