"""Every figure in the README's table is that of a benchmark's table."""

import pathlib
import re
import statistics

ROOT = pathlib.Path(__file__).parents[1]
PAGES = "".join(page.read_text() for page in ROOT.glob("docs/benchmarks*.md"))


def table(name):
    """The cells by row, and then by column. Of rows with one name, the first counts."""
    text = re.search(f"<!-- table: {name} -->\n(.*?)\n<!-- end -->", PAGES, re.S)[1]
    header, _, *rows = (line[2:-2].split(" | ") for line in text.splitlines())
    return {row[0]: dict(zip(header, row)) for row in reversed(rows)}


def over_adamw(name, *tasks):
    rows = table(f"training-{name}")
    ratios = [float(rows[task]["ours"]) / float(rows[task]["tuned AdamW"]) for task in tasks]
    return ratios, statistics.geometric_mean(ratios)


def expected_rows():
    """For each row, its figures in their order."""
    scratch, _ = over_adamw("held-back", "residual_mlp", "next_byte")
    tuning, mean = over_adamw(
        "held-back", "shifted", "large_diamonds", "manual_lora", "dino_clothes"
    )
    (adapters, communities), _ = over_adamw("mixed", "adapters", "communities")
    (noisy,), _ = over_adamw("further", "long_regression")
    first, speed = table("training-first")["ratio to AdamW"], table("time-to-loss")
    reached = [row for row in speed.values() if "%" in row["share of its steps"]]
    times = [float(row["time over its"]) for row in reached]
    programs, imaging = table("programs-sparse"), table("imaging")
    solved = next(name for name in programs if name.startswith("geometric"))
    nist, lasso = table("nist"), table("lasso").values()
    slower = [float(row["ms"]) / float(row["scikit-learn's ms"]) for row in lasso]
    ours, scipy = (nist[name] for name in ("torchprox least_squares", "scipy lm, exact Jacobian"))
    return [
        [f"{mean:.2f}", f"{max(tuning):.2f}", f"{adapters:.2f}"],
        [
            *(f"{own:.2f}" for own in (*scratch, float(first["ours"]))),
            *(f"{noisy:.1f}", f"{communities:.1f}"),
        ],
        [f"{min(times):.1f}", f"{max(times):.1f}", str(len(times))],
        [solved.split()[3], f"{float(programs[solved]['ratio']):.1f}"],
        [f"{float(imaging['geometric mean']['our time over its']):.1f}"],
        [
            *(ours["solved"], f"{float(ours['seconds']):.1f}"),
            *(scipy["solved"], f"{float(scipy['seconds']):.1f}"),
            *(f"{min(slower):.0f}", f"{max(slower):.0f}"),
        ],
    ]


def test_the_headline_figures_are_the_benchmarks():
    section = (ROOT / "README.md").read_text().split("## Headline figures")[1].split("\n## ")[0]
    rows = [line.split(" | ")[-1] for line in section.splitlines() if line.startswith("| ")][1:]
    assert [re.findall(r"\d+(?:\.\d+)?", row) for row in rows] == expected_rows()


def test_the_guide_stays_short():
    pages = re.findall(
        r":caption: (?:Start here|Guide)\n.*?\n\n(.*?)```",
        (ROOT / "docs/index.md").read_text(),
        re.S,
    )
    names = [*" ".join(pages).split(), "prox", "statuses"]
    assert len(names) > 15
    assert sum(len((ROOT / f"docs/{name}.md").read_text().split()) for name in names) < 10_000
