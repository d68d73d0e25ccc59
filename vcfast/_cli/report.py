"""One HTML page with a fit's summary, figures and methods. It loads nothing, and runs nothing."""

import base64
import re
from html import escape
from pathlib import Path

import pandas as pd

from vcfast._cli.methods import methods_paragraph
from vcfast._cli.tables import Compared, Settings
from vcfast._result.fit import Fit
from vcfast._result.summary import Summary, number_text, pvalue_text

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.5em; }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #ccc; }
table { border-collapse: collapse; display: block; overflow-x: auto; margin: 0.5em 0;
        font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 0.7em; text-align: right; white-space: nowrap; }
tbody th { text-align: left; font-weight: normal; }
thead th { border-bottom: 1px solid #888; }
figure { margin: 1em 0; } img { max-width: 100%; } figcaption { color: #555; }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
CAPTIONS = {
    "means.png": "Mean curves with {level} simultaneous bands. Any points are observed means, and "
    "any lower panel has the differences, with bars where a band excludes zero.",
    "curves.png": "Coefficient curves with {level} pointwise intervals (darker) and simultaneous "
    "bands (paler). The marks on the axis show where there are data.",
}
TABLES = {
    "mean-tests.csv": "Tests that the mean curves are equal (zero) or parallel (constant)",
    "summaries.csv": "Averages, areas and changes, with {level} intervals",
    "periods.csv": "Periods in which a {level} band excludes no effect",
    "peaks.csv": "Peaks, with {level} limits for their times and heights",
}


def page(
    fit: Fit,
    compared: Compared | None,
    settings: Settings,
    summary: Summary,
    tables: dict[str, pd.DataFrame],
    pictures: dict[str, bytes],
    files: list[str],
) -> str:
    title, level = escape(fit._model), f"{100 * settings.level:g}%"
    sections = {
        "Summary": [summary._repr_html_()],
        "Figures": [
            _figure(one, CAPTIONS[name].format(level=level)) for name, one in pictures.items()
        ],
        "Over time": [
            f"<p><b>{caption.format(level=level)}</b></p>{_table(tables[name])}"
            for name, caption in TABLES.items()
            if name in tables
        ],
        "Methods": [f"<p>{escape(methods_paragraph(fit, compared, settings))}</p>"],
    }
    body = "\n".join(f"<h2>{name}</h2>\n{''.join(own)}" for name, own in sections.items() if own)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="vcfast-files" content="{" ".join(files)}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{title}</title>
<style>{STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def files_listed(path: Path) -> set[str]:
    """Those that were written with an earlier report. Any others in its folder are the user's."""
    if not path.is_file():
        return set()
    with path.open("rb") as file:
        found = re.search(rb'<meta name="vcfast-files" content="([\w .-]*)">', file.read(2000))
    return set(found[1].decode().split()) if found else set()


def _figure(picture: bytes, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    image = f'<img src="{source}" alt="{caption.partition(" with ")[0]}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _table(table: pd.DataFrame) -> str:
    if table.empty:
        return "<p>None.</p>"
    shown = table.copy()
    for name in table.select_dtypes(float):
        shown[name] = table[name].map(pvalue_text if name == "pvalue" else number_text)
    for name in table.select_dtypes(["datetime", "datetimetz", "timedelta"]):
        shown[name] = table[name].dt.round("min").astype(str)
    with pd.option_context("display.max_colwidth", None):
        return shown.to_html(index=False, border=0)
