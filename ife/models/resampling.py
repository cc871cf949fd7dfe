"""The public paths of the records that `bootstrap` and `jackknife` return."""

from ife.analysis.resampling import Bootstrap, Jackknife

__all__ = ["Bootstrap", "Jackknife"]
