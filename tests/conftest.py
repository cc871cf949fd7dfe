import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from support import reference

import ife

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("IFE_DATA") or Path(__file__).parents[2] / "shared" / "data")
# Where each third-party file comes from, and whose work it is.
SOURCES = {
    "Cigar.csv": ("the R package plm", "Baltagi and Levin 1992"),
    "EmplUK.csv": ("the R package plm", "Arellano and Bond 1991"),
    "basque.csv": ("the R package Synth", "Abadie and Gardeazabal 2003"),
    "castle.csv": ("the R package causaldata", "Cheng and Hoekstra 2013"),
    "cps.csv": ("the R package synthdid", "Arkhangelsky and others 2021, from the CPS"),
    "dem.rda": ("the R package PanelMatch", "Acemoglu, Naidu, Restrepo and Robinson 2019"),
    "divorce.csv": ("the R package PanelIFE", "Friedberg 1998; Wolfers 2006; Kim and Oka 2014"),
    "fatalities.csv": ("the R package AER", "Ruhm 1996"),
    "germany.csv": ("SyntheticControlMethods", "Abadie, Diamond and Hainmueller 2015"),
    "gravity.csv": ("the R package gravity", "Head, Mayer and Ries 2010"),
    "grunfeld.csv": ("the R package plm", "Grunfeld 1958"),
    "guns.csv": ("the R package AER", "Ayres and Donohue 2003"),
    "hh2019.csv": ("the R package fect", "Hainmueller and Hangartner 2019"),
    "house.csv": ("the R package pder", "Holly, Pesaran and Yamagata 2010"),
    "kansas.csv": ("the R package augsynth", "Ben-Michael, Feller and Rothstein 2021"),
    "laborsupply.csv": ("the R package plm", "Ziliak 1997"),
    "mpdta.csv": ("the R package did", "Callaway and Sant'Anna 2021"),
    "patents.csv": ("the R package pglm", "Hall, Griliches and Hausman 1986"),
    "penn.csv": ("the R package synthdid", "Penn World Table, in Arkhangelsky and others 2021"),
    "produc.csv": ("the R package plm", "Munnell 1990"),
    "prop99.csv": ("the R package synthdid", "Abadie, Diamond and Hainmueller 2010"),
    "psid.csv": ("the R package bife", "Hyslop 1999; Fernández-Val 2009"),
    "pwt.csv": ("the Stata package xtdcce2", "Penn World Table, by Feenstra, Inklaar and Timmer"),
    "rd.csv": ("the R package pder", "Eberhardt, Helmers and Strauss 2013"),
    "snmesp.csv": ("the R package plm", "Alonso-Borrego and Arellano 1999"),
    "turnout.csv": ("the R package fect", "Xu 2017"),
}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """With IFE_NO_SKIPS set, as in CI, a skipped test fails."""
    report = yield
    if report.skipped and os.environ.get("IFE_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"Skipping is not allowed here: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def third_party():
    """The path of a data file that cannot be part of this project."""

    def find(name):
        source, credit = SOURCES[name]
        if not (DATA / name).exists():
            pytest.skip(
                f"{name} is third-party data ({credit}). Take it from {source},"
                " and put it in the folder named by IFE_DATA."
            )
        return DATA / name

    return find


@pytest.fixture(scope="session")
def democracy(third_party):
    return ife.datasets.load_democracy(third_party("dem.rda"))


@pytest.fixture(scope="session")
def cigar(third_party):
    return pd.read_csv(third_party("Cigar.csv"))


@pytest.fixture
def dynamic():
    return reference("dynamic")


@pytest.fixture
def holes():
    return reference("holes")
