import csv
from pathlib import Path

from afgraph_torch.runs.folder import records_in


def records_of(folder):
    records = records_in(Path(folder))
    records.read_new_files()
    found = dict(records)
    records.close()
    return found


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
