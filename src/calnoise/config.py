"""Settings: their defaults, their checks, and the TOML file that holds them."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from calnoise._text import decode_text
from calnoise.errors import SettingsError


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_guessing(cls, value: Any, info: Any) -> Any:
        """Refuse ``true`` and "1.000" where a number belongs: pydantic would take both for 1."""
        kind = cls.model_fields[info.field_name].annotation
        if isinstance(value, bool | str) and {int, float} & {kind, *get_args(kind)}:
            raise ValueError("must be a number, without quotes")
        return value


class Screening(_Table):
    """When a sample counts as a bit error."""

    floor: float = Field(default=3.0, gt=0)
    """Counts from the burst's median that are always accepted."""
    factor: float = Field(default=6.0, gt=0)
    """Multiples of the local noise that are always accepted."""


class Calibration(_Table):
    """From counts to kelvin."""

    scene_temperature: float = Field(default=300.0, ge=150, le=400)
    """The scene, in K, at which an infrared channel's NEDT is stated."""
    thermometer_tolerance: float = Field(default=1.0, gt=0)
    """A sounder's thermometer further than this from its fellows, in K, is left out."""
    code_unevenness: float | None = Field(default=None, ge=0, le=1)
    """The least rms departure of the codes' widths to allow for; by default the instrument's."""
    constants: dict[str, dict[str, Any]] = {}
    """Replacements for built-in constants, by instrument and platform."""


class Cluster(_Table):
    """A batch system, reached through dask-jobqueue."""

    kind: Literal["slurm", "pbs", "lsf", "sge"]
    jobs: int = Field(default=1, ge=1)
    options: dict[str, Any] = {}
    """Passed to the dask-jobqueue cluster class."""


class Config(_Table):
    """All settings. ``docs/settings.md`` describes them."""

    block_scans: int | None = Field(default=None, ge=5, le=10_000_000)
    platform: str | None = None
    year: int | None = Field(default=None, ge=1978, le=2100)
    max_unpacked_gib: float = Field(default=4.0, gt=0)
    screening: Screening = Screening()
    calibration: Calibration = Calibration()

    workers: int | None = Field(default=None, ge=1)
    scheduler: str | None = None
    cluster: Cluster | None = None
    file_timeout: float = Field(default=1800.0, gt=0, le=1e8)
    scratch: str | None = None
    overwrite: bool = False
    report: bool = True
    storage: dict[str, dict[str, Any]] = Field(default={}, repr=False)
    """Options for fsspec, by protocol. They may hold keys, and are never shown or stored."""

    @model_validator(mode="after")
    def _one_way_to_scale(self) -> Self:
        if self.scheduler and self.cluster:
            raise ValueError("give either 'scheduler' or a [cluster] table, not both")
        return self

    def science(self) -> dict[str, Any]:
        """Return the settings that can change a product's numbers."""
        how_to_run = {"workers", "scheduler", "cluster", "overwrite", "report", "max_unpacked_gib"}
        return self.model_dump(
            mode="json", exclude=how_to_run | {"storage", "file_timeout", "scratch"}
        )


ConfigLike = Config | Mapping[str, Any] | str | PathLike[str] | None


def load_config(config: ConfigLike = None, **flags: Any) -> Config:
    """Return checked settings from a TOML file, a mapping or a `Config`.

    Flags that are not None win over ``config``.
    """
    flags = {key: value for key, value in flags.items() if value is not None}
    origin = "settings"
    if isinstance(config, Config):
        if not flags:
            return config
        values = config.model_dump(exclude_unset=True)
    elif config is None or isinstance(config, Mapping):
        values = dict(config or {})
    else:
        origin = str(config)
        values = _read_toml(Path(config))
    if flags.keys() & {"workers", "scheduler"}:
        values = {k: v for k, v in values.items() if k not in ("scheduler", "cluster")}
    try:
        return Config.model_validate(values | flags)
    except ValidationError as error:
        problems = "; ".join(_explain(problem) for problem in error.errors())
        raise SettingsError(f"{origin}: {problems}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"{path}: cannot be read: {error.strerror}") from None
    text = decode_text(raw)
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        at = re.search(r"line (\d+)", str(error))
        line = (
            f": {text.split(chr(10))[int(at[1]) - 1].rstrip()[:80]!r}"
            if at and "storage" not in text
            else ""
        )
        raise SettingsError(f"{path}: not valid TOML: {error}{line}") from None
    # A guessed code page does no harm in a comment, but it would change a name or a path.
    if b"\0" not in raw and "\ufffd" in raw.decode(errors="replace") and not str(values).isascii():
        raise SettingsError(f"{path}: a value has letters in an unknown encoding; save it as UTF-8")
    return values


def _explain(problem: Mapping[str, Any]) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        word = str(problem["loc"][-1]).lower()

        def likeness(valid: str) -> float:
            return difflib.SequenceMatcher(None, word, valid.rpartition(".")[2]).ratio()

        return f"unknown setting '{key}'; the nearest is '{max(_keys(Config), key=likeness)}'"
    if problem["type"] == "missing":
        return f"'{key}' is missing"
    message = problem["msg"].removeprefix("Value error, ")
    if problem["loc"][:1] == ("storage",):  # The value may be a key.
        return f"{key}: must be a table for each protocol, such as [storage.s3]"
    return f"{key} = {problem['input']!r}: {message}" if key else message


def _keys(table: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in table.model_fields.items():
        keys.append(name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if kind in (Screening, Calibration, Cluster):
                keys += [f"{name}.{key}" for key in _keys(kind)]
    return keys
