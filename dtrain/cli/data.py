"""`dtrain data`."""

import argparse

from dtrain.cli.parser import settings
from dtrain.cli.tables import show_table
from dtrain.data.columns.missing import unusable_rows, without
from dtrain.data.columns.reading import read_source
from dtrain.data.encoding.agreement import as_they_are
from dtrain.data.encoding.summary import SiteSummary
from dtrain.data.formats import catalogue
from dtrain.data.formats.images import IMAGE_SETS, read_image_set
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.sources import BUNDLED
from dtrain.data.sites.split import write_sites
from dtrain.errors import printable
from dtrain.problems.agreement import coding_of
from dtrain.settings.config import Config


def show(_: argparse.Namespace) -> int:
    rows = [["name", "what", "where", "rows", "features"], [BUNDLED, "tumours, standardised", "bundled", "569", "30"]]
    for name, entry in catalogue.CATALOGUE.items():
        place = catalogue.find(entry.train.name) or "not fetched"
        rows.append([name, entry.about, str(place), f"{entry.train.rows:,}", str(entry.train.features)])
    rows += [[name, "pictures of 10 classes", "through torchvision", "60,000", "784"] for name in IMAGE_SETS]
    show_table(rows, text_columns=3)
    return 0


def fetch(arguments: argparse.Namespace) -> int:
    if arguments.name in IMAGE_SETS:
        read_image_set(arguments.name, train=True)
    else:
        for file in catalogue.entry(arguments.name).files:
            print(printable(str(catalogue.fetch(file))))
    return 0


def split(arguments: argparse.Namespace) -> int:
    config = Config.of(settings(arguments))
    table = read_source(config.data, ReadOptions.of(config))
    table = without(table, unusable_rows(table, config.missing))
    site = SiteSummary.of(table, classify=True)
    schema = as_they_are(site, coding_of(config))
    for path in write_sites(table, schema, arguments.out, config.agents or 1, config.partition, config.seed):
        print(printable(str(path)))
    return 0
