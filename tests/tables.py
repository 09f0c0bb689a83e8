"""A small table with a known least-squares fit, and the ways to save a table as a workbook."""

import numpy as np
import openpyxl
import pandas as pd
import statsmodels.api as sm
import xlwt

FIT = "--target cost --loss squared --agents 2"


def costs(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "region": np.sort(rng.choice(["east", "north", "west"], rows)).tolist(),
            "dose": rng.integers(1001, 1999, rows) / 1000,
            "age": rng.integers(20, 80, rows),
        }
    )
    effect = frame.region.map({"east": 0, "north": 4, "west": -3})
    return frame.assign(cost=(effect + 2 * frame.dose + frame.age / 10 + rng.standard_normal(rows)).round(2))


def least_squares(frame):
    """The coefficients by statsmodels, with each category's columns in its place and without its first level."""
    columns = [pd.get_dummies(frame[[name]], drop_first=True) for name in frame.columns.drop("cost")]
    return sm.OLS(frame.cost, sm.add_constant(pd.concat(columns, axis=1).astype(float))).fit().params.to_numpy()[1:]


def assert_fits(trained, frame):
    np.testing.assert_allclose(trained.model["coef"], least_squares(frame), rtol=1e-7, atol=1e-9)


def rows_of(frame):
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def workbook(**sheets):
    """From the rows of each sheet, by its name."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def save_xls(path, rows, merged=()):
    """`merged` holds the first and last row and column of each area."""
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            if cell is not None:
                sheet.write(row, column, cell)
    for area in merged:
        sheet.merge(*area)
    book.save(path)
