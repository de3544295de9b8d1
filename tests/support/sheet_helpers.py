"""Sheets, read and saved without the package."""

import csv

import openpyxl
import pytest
from helpers import make

from botorch_gpei import Choice, Float, Int

LAB = {
    "température": Float(20, 90, step=0.5),
    "rpm": Int(100, 2000),
    "base": Choice(["NaH", "K₂CO₃"]),
}
endings = pytest.mark.parametrize("ending", ["csv", "xlsx"])


def rows_of(path):
    if path.suffix == ".xlsx":
        return [list(row) for row in openpyxl.load_workbook(path).active.values]
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def save(path, rows):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
        book.save(path)
    else:
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)
    return path


def fill(path, **columns):
    """Puts values, from the first row on, under these headers."""
    header, *rows = rows_of(path)
    for name, values in columns.items():
        for row, value in zip(rows, values, strict=False):
            row[header.index(name)] = value
    return save(path, [header, *rows])


def plate(path, count=4, **options):
    optimizer = make(LAB, **options)
    optimizer.ask_batch(count)
    optimizer.write_table(path)
    return optimizer


def edit(path, change):
    """Saves the rows again, the header among them, after `change` has worked on them in place."""
    change(rows := rows_of(path))
    return save(path, rows)


def add_column(path, header, cells):
    rows = rows_of(path)
    padded = [header, *cells, *[None] * len(rows)]
    return save(path, [[*row, cell] for row, cell in zip(rows, padded, strict=False)])


def rename(path, old, new):
    header, *rows = rows_of(path)
    return save(path, [[new if cell == old else cell for cell in header], *rows])
