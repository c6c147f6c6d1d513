"""Reading a glossary from a mapping, a DataFrame or a file."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import IO, Any, TypeAlias

import pandas as pd

GlossaryData: TypeAlias = Mapping[Any, str | None] | pd.DataFrame | str | os.PathLike[str] | IO[Any]
