"""The panel of Acemoglu, Naidu, Restrepo and Robinson (2019)."""

import os
import shutil
import threading
import urllib.request
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import pandas as pd

from ife import runtime
from ife.errors import DataError

URL = (
    "https://raw.githubusercontent.com/insongkim/PanelMatch/"
    "20b1fb54f19ea76a7281d9671937fb7f095eace2/data/dem.rda"
)
SHA256 = "386e83c1ccb9dea8fb4fcbf50f40f4c757394715e1a7e9e3f37b92034a7178f5"
FILE_NAMES = ("dem.rda", "DDCGdata_final.dta")
COLUMNS = {"wbcode2": "country", "year": "year", "dem": "D", "y": "y", "tradewb": "tradewb"}
TIMEOUT_SECONDS = 5.0
SOURCE = (
    "Acemoglu, Naidu, Restrepo and Robinson (2019), Democracy Does Cause Growth, Journal of "
    "Political Economy 127(1), 47-100, doi:10.1086/700936; as distributed with the R package "
    "PanelMatch by Kim, Rauh, Wang and Imai."
)


def _where_to_get_it() -> str:
    return (
        f"Get dem.rda from {URL}, or DDCGdata_final.dta from the replication files of "
        "doi:10.1086/700936. Pass its path, or "
        "set the environment variable IFE_DATA to its folder."
    )


def _fetch(url: str, target: str, _: Any) -> None:
    """pooch's downloader. A socket's timeout does not cover looking up the host, so this does."""
    opened: Future[Any] = Future()

    def connect() -> None:
        try:
            opened.set_result(urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS))
        except Exception as error:
            opened.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    with opened.result(TIMEOUT_SECONDS) as response, open(target, "wb") as file:
        shutil.copyfileobj(response, file)


def _download() -> Path:
    import pooch

    try:
        cache = pooch.os_cache("ife")
        return Path(pooch.retrieve(URL, f"sha256:{SHA256}", "dem.rda", cache, downloader=_fetch))
    except Exception as error:
        cause = "its hash is not the expected one" if "SHA256" in str(error) else str(error)
        raise DataError(
            f"Cannot download the democracy panel: {cause or 'timed out'}. {_where_to_get_it()}"
        ) from error


def _locate(place: Path) -> Path:
    for candidate in [place, *(place / name for name in FILE_NAMES)]:
        if candidate.is_file():
            return candidate
    raise DataError(
        f"There is no {' or '.join(FILE_NAMES)} at {str(place)!r}. {_where_to_get_it()}"
    )


def _read(path: Path) -> pd.DataFrame:
    try:
        if path.suffix.lower() == ".dta":
            frame = pd.read_stata(path, convert_categoricals=False, convert_dates=False)
        else:
            import rdata

            with runtime.ignoring():  # the file declares no encoding, and holds no text
                frame = rdata.read_rda(path)["dem"].rename(columns=str)
        frame = frame[list(COLUMNS)].rename(columns=COLUMNS)
        return frame.astype(float).astype({"country": "int64", "year": "int64"})
    except Exception as error:
        raise DataError(
            f"{str(path)!r} is not the democracy panel, with the columns {list(COLUMNS)}: {error}. "
            f"{_where_to_get_it()}"
        ) from error


def load_democracy(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """Democracy and GDP in 184 countries from 1960 to 2010; 175 have data on both.

    The source is Acemoglu, Naidu, Restrepo and Robinson (2019), "Democracy Does Cause Growth",
    Journal of Political Economy 127(1), as the R package PanelMatch distributes it. Cite them if
    you use it; `data.attrs["source"]` has the reference.

    Args:
        path: `dem.rda`, `DDCGdata_final.dta`, or a folder that holds one. By default the folder
            in `IFE_DATA`; without that, the file is downloaded once, checked and cached.

    Returns:
        The columns `country`, `year`, `D` (democracy, 0 or 1), `y` (100 × log GDP per capita) and
            `tradewb` (trade as a percentage of GDP).
    """
    place = path or os.environ.get("IFE_DATA")
    frame = _read(_locate(Path(place).expanduser()) if place else _download())
    frame = frame.sort_values(["country", "year"], ignore_index=True)
    frame.attrs["source"] = SOURCE
    return frame
