"""The reports. This file is part of the image, and runs only in the sandbox."""

from __future__ import annotations

import io

import pandas  # type: ignore[import]


def monthly(sales: bytes, where: str) -> str:
    """Revenue by month and region, as CSV. `where` can run any code, which is why this is a job."""
    table = pandas.read_csv(io.BytesIO(sales), parse_dates=["date"])
    if where:
        table = table.query(where)
    revenue = (table["units"] * table["price"]).astype(float)
    month = table["date"].dt.to_period("M").rename("month")
    report = revenue.groupby([month, table["region"]]).sum().unstack(fill_value=0.0)
    return str(report.to_csv(float_format="%.2f"))
