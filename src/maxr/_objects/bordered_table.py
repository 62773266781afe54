"""A polished table as text and as HTML, with rules before its last row and column."""

import html

import pandas as pd

MOST_ROWS, MOST_COLUMNS = 30, 12


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    rows, columns = (
        [*range(min(size - 1, most)), size - 1] for size, most in zip(table.shape, (MOST_ROWS, MOST_COLUMNS))
    )
    table = table.mask(table.abs() < 1e-12 * table.abs().max(axis=None), 0.0).iloc[rows, columns]
    return table.map(lambda value: f"{value:.2f}".removesuffix(".00") if 100 <= abs(value) < 1e9 else f"{value:.4g}")


def as_text(table: pd.DataFrame) -> str:
    cells = _cells(table)
    cells.insert(cells.shape[1] - 1, "|", "|", allow_duplicates=True)
    *body, last = cells.to_string().splitlines()
    return "\n".join([*(line.rstrip() for line in body), "-" * len(last), last])


def as_html(table: pd.DataFrame) -> str:
    cells, rows = _cells(table), list[str]()
    for label, row in [("", cells.columns), *cells.iterrows()]:
        tag, rule = "td" if rows else "th", ' style="border-left:1px solid"'
        marked = [f"<{tag}{rule * (k == len(row) - 1)}>{html.escape(str(cell))}</{tag}>" for k, cell in enumerate(row)]
        border = ' style="border-top:1px solid"' * (len(rows) == len(cells))
        rows.append(f"<tr{border}><th>{html.escape(str(label))}</th>{''.join(marked)}</tr>")
    return f'<table style="border-collapse:collapse">{"".join(rows)}</table>'
