"""Formats a comparison as Markdown, LaTeX, HTML, or the rows of a CSV file."""

import itertools
import re
from typing import Any, NamedTuple

from cdjax.cli.sweeps.comparison import METRICS, Comparison, Row, Section
from cdjax.evaluation.reports import charts, pages

_COLUMNS_ON_A_PAGE = 9
_SYMBOLS = {"<": "less", ">": "greater", "|": "bar", "\\": "backslash", "~": "asciitilde", "^": "asciicircum"}
_LATEX = {symbol: rf"\text{name}{{}}" for symbol, name in _SYMBOLS.items()} | {"±": r"$\pm$"}


class Text(NamedTuple):
    text: str
    is_best: bool = False


class Grid(NamedTuple):
    caption: str
    header: list[str]
    blocks: list[list[list[Text]]]
    """Each block holds the lines of one share of labels."""
    notes: list[str]


def grid(section: Section, metrics: list[str]) -> Grid:
    sources = list(dict.fromkeys(row.source for row in section.rows if row.published))
    published = [metric for metric in metrics if any(metric in row.published for row in section.rows)]
    header = ["", "Labels", "Seeds"]
    for metric in metrics:
        header += [METRICS[metric], *(["Published", "Difference"] if metric in published else [])]

    def line(row: Row, share: float, rivals: list[Row]) -> list[Text]:
        done = len(row.results.get(share, []))
        seeds = "quoted" if row.quoted else f"{done} of {row.seeds}" if done < row.seeds else str(done)
        mark = f" [{sources.index(row.source) + 1}]" if row.published else ""
        texts = [Text(row.name + mark), Text(f"{100 * share:g}%"), Text(seeds)]
        for metric in metrics:
            figure = row.figure(share, metric)
            means = [mean for each in rivals if (mean := each.figure(share, metric).mean) is not None]
            is_best = len(means) > 1 and figure.mean == max(means) and metric not in ("parameters", "gflop")
            ours = _number(figure.mean, "{:.2f}") + _number(figure.spread, " ± {:.2f}")
            texts.append(Text(ours or ("" if row.quoted else "missing"), is_best))
            if metric in published:
                texts.append(Text(_number(figure.published, "{:.2f}")))
                texts.append(Text(_number(figure.difference, "{:+.2f}")))
        return texts

    notes = [
        "Scores are on test unless they say val, in percent, as mean ± standard deviation over seeds.",
        *([f"Scored on {section.protocol}."] if section.protocol else []),
        *(f"[{number}] Published in {source}." for number, source in enumerate(sources, 1)),
    ]
    blocks = [[line(row, share, rows) for row in rows] for share, rows in section.by_share()]
    return Grid(section.data, header, blocks, notes)


def _number(value: float | None, form: str) -> str:
    return "" if value is None else form.format(value)


def markdown(comparison: Comparison) -> str:
    def line(texts: list[Text]) -> str:
        cells = (f"**{text}**" if is_best else text.replace("|", r"\|") for text, is_best in texts)
        return f"| {' | '.join(cells)} |"

    lines = [f"# {comparison.title}"]
    for section in comparison.sections:
        caption, header, blocks, notes = grid(section, comparison.metrics)
        rule = "| --- " + "| --: " * (len(header) - 1) + "|"
        lines += ["", f"## {caption}", "", line(list(map(Text, header))), rule]
        lines += [*map(line, itertools.chain(*blocks)), "", *notes]
    return "\n".join(lines) + "\n"


def latex(comparison: Comparison) -> str:
    """Returns tables to `\\input` into a document that uses booktabs. A wide one is cut into parts."""

    def escaped(text: str) -> str:
        text = re.sub(r'"(.*?)"', r"``\1''", text)
        return re.sub(r"[\\~^±&%$#_{}<>|]", lambda match: _LATEX.get(match[0], f"\\{match[0]}"), text)

    def line(texts: list[Text]) -> str:
        cells = (
            rf"\textbf{{{escaped(text)}}}" if is_best else f"{{{escaped(text)}}}" for text, is_best in texts
        )
        return " & ".join(cells) + r" \\"

    lines = []
    for section in comparison.sections:
        caption, header, blocks, notes = grid(section, comparison.metrics)
        lines += [
            r"\begin{table*}\centering\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{escaped(' '.join([f'{comparison.title}: {caption}.', *notes]))}}}",
        ]
        at_once = len(comparison.metrics) if len(header) <= _COLUMNS_ON_A_PAGE else 2
        for start in range(0, len(comparison.metrics), at_once):
            _, header, blocks, _ = grid(section, comparison.metrics[start : start + at_once])
            lines += [
                rf"\medskip\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}\toprule",
                line(list(map(Text, header))),
                *(each for block in blocks for each in (r"\midrule", *map(line, block))),
                r"\bottomrule\end{tabular}\par",
            ]
        lines.append(r"\end{table*}")
    return "\n".join(lines) + "\n"


def html(comparison: Comparison) -> str:
    def point(row: Row, share: float) -> tuple[float, float, float]:
        figure = row.figure(share, "iou")
        return 100 * share, figure.mean or 0, figure.spread or 0

    def chart(section: Section) -> str | None:
        rows = [row for row in section.rows if row.results]
        lines = {row.name: [point(row, share) for share in sorted(row.results)] for row in rows}
        return charts.against_labels(lines, "Test IoU, %") if lines else None

    sections = [(grid(section, comparison.metrics), chart(section)) for section in comparison.sections]
    return pages.render("cli/sweeps/comparison.html", title=comparison.title, sections=sections)


def records(comparison: Comparison) -> list[dict[str, Any]]:
    """Returns a CSV row for each figure, unrounded."""
    return [
        {
            **{"data": section.data, "row": row.name, "labeled_fraction": share, "metric": metric},
            **{"seeds": len(figure.values), "mean": figure.mean, "std": figure.spread},
            **{"published": figure.published, "difference": figure.difference, "quoted": row.quoted},
            **{"source": row.source if figure.published is not None else "", "protocol": section.protocol},
        }
        for section in comparison.sections
        for share, rows in section.by_share()
        for row, metric in itertools.product(rows, comparison.metrics)
        for figure in [row.figure(share, metric)]
    ]
