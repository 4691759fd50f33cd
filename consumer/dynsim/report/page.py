"""Fills in the report's template. The page has no script, and loads nothing."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import jinja2
import numpy as np

from dynsim.formats.output import printable
from dynsim.report import pictures
from dynsim.report.findings import Findings

# Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#b8a900", "#222222")
_GREY = "#8a94a3"
_PAIRS_LISTED = 25


def _legend(findings: Findings, labels: Mapping[str, str]) -> dict[str, str]:
    used = Counter(labels[user] for user in findings.users if user in labels)
    return dict(zip((label for label, _ in used.most_common()), _COLOURS, strict=False))


def _short(text: str) -> str:
    """Ids often differ only at their ends, so the middle goes."""
    text, room = printable(text), pictures.LABEL_CHARACTERS
    return text if len(text) <= room else f"{text[: room // 2 - 1]}…{text[-room // 2 :]}"


def render(title: str, findings: Findings, labels: Mapping[str, str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: round(value, 2) if isinstance(value, float) else value,
    )
    environment.filters |= {"text": printable, "short": _short, "count": "{:,}".format}
    legend, pairs = _legend(findings, labels), findings.pairs
    top = set(findings.users[: findings.top_count])
    colours = {
        user: legend.get(labels.get(user, ""), _GREY)
        if legend
        else _COLOURS[0]
        if user in top
        else _GREY
        for user in findings.users
    }
    measure = findings.query.measure
    return environment.get_template("page.html").render(
        title=title,
        query=findings.query,
        measure=measure.title() if isinstance(measure, str) else f"weights {measure}",
        pairs=pairs,
        paired_users=len(np.union1d(pairs.index_a, pairs.index_b)),
        listed=pairs[:_PAIRS_LISTED],
        labels=labels,
        legend=legend | ({"other or none": _GREY} if legend and _GREY in colours.values() else {}),
        colours=colours,
        map=pictures.user_map(findings) if findings.comparisons else None,
        heat=pictures.heat_map(findings) if findings.comparisons else None,
        histogram=pictures.histogram(findings) if len(pairs) else None,
    )
