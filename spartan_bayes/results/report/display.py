"""A fit as text and as HTML."""

import html
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

_WIDTH = 100


def header_text(facts: Mapping[str, str], priors: Mapping[str, str]) -> str:
    return "\n".join([*_aligned(facts, ""), "priors", *_aligned(priors, "  ")])


def fit_text(
    facts: Mapping[str, str],
    priors: Mapping[str, str],
    summary: pd.DataFrame,
    notes: Sequence[str],
) -> str:
    wrapped = [textwrap.fill(f"! {note}", _WIDTH, subsequent_indent="  ") for note in notes]
    parts = [header_text(facts, priors), rounded(summary).to_string(), "\n".join(wrapped)]
    return "\n\n".join(filter(None, parts))


def fit_html(
    facts: Mapping[str, str],
    priors: Mapping[str, str],
    summary: pd.DataFrame,
    notes: Sequence[str],
) -> str:
    warnings = "".join(f"<p>&#9888; {html.escape(note)}</p>" for note in notes)
    return (
        f"<div>{_html_rows(facts)}{rounded(summary).to_html()}"
        f"<details open><summary>Priors</summary>{_html_rows(priors)}</details>{warnings}</div>"
    )


def rounded(summary: pd.DataFrame) -> pd.DataFrame:
    formats = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
    return summary.apply(lambda column: column.map(formats.get(column.name, "{:.4g}").format))


def _aligned(entries: Mapping[str, str], indent: str) -> list[str]:
    width = max(map(len, entries), default=0)
    return [f"{indent}{name:<{width}}  {text}" for name, text in entries.items()]


def _html_rows(entries: Mapping[str, str]) -> str:
    cell = '<{0} style="text-align: left">{1}</{0}>'
    rows = (
        cell.format("th", html.escape(name)) + cell.format("td", html.escape(text))
        for name, text in entries.items()
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
