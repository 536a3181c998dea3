"""A fitted linear model, its predictions, and its JSON file.

docs/command-line.md describes the file's fields. Every released version must keep loading, so
change the fields only with a new version. A field may be added without one if a file that lacks it
is read as before.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from accelplug.common.arrays import Array
from accelplug.files.atomic import open_atomically
from accelplug.files.dataset import Column, Schema
from accelplug.files.errors import FileError
from accelplug.files.limits import check_memory
from accelplug.files.text import decode_text, parse_number

type Link = Literal["identity", "log", "logit", "sign", "softmax"]
FORMAT, VERSION = "accelplug model", 1


@dataclass(frozen=True)
class Model:
    schema: Schema
    link: Link  # Maps Ax to a prediction, so that `predict` needs no plugin.
    labels: list[str] | None  # A classifier's labels, in ascending order.
    coefficients: Array  # A row for each feature, and a column for each class or target if several.
    intercept: Array | None
    fit: dict[str, Any]  # The loss, the penalties and the status.

    def compute_scores(self, A: Any) -> Array:
        return A @ self.coefficients + (0 if self.intercept is None else self.intercept)

    def compute_means(self, scores: Array) -> Array:
        """Return the expected target or, for a probabilistic classifier, the probabilities."""
        from scipy.special import expit, softmax

        if self.link == "softmax":
            return softmax(scores, axis=1)
        if self.link == "logit":
            return expit(np.c_[-scores, scores] if self.labels else scores)
        with np.errstate(over="ignore"):
            return np.exp(scores) if self.link == "log" else scores

    def predict_classes(self, scores: Array) -> Array:
        """Return indices in `labels`."""
        return np.argmax(scores, axis=1) if scores.ndim == 2 else (scores > 0).astype(int)

    def predict_columns(self, A: Any) -> dict[str, list[Any]]:
        """Return the output columns by name. The prediction is the last."""
        scores = self.compute_scores(A)
        means = self.compute_means(scores).reshape(len(scores), -1).T.tolist()
        if self.labels is None:
            numbered_names = [f"prediction{j + 1}" for j in range(len(means))]
            return dict(
                zip(numbered_names if numbered_names[1:] else ["prediction"], means, strict=True)
            )
        names = ["score"] if self.link == "sign" else [f"probability_{c}" for c in self.labels]
        labels = list(map(_parse_exact_number, self.labels))
        predicted = [labels[i] for i in self.predict_classes(scores).tolist()]
        return dict(zip(names, means, strict=True)) | {"prediction": predicted}


def _parse_exact_number(label: str) -> float | str:
    """Return the number that formats as `label`, or else `label`: 007 stays text."""
    value = parse_number(label)
    if value is None or not math.isfinite(value) or f"{value:.15g}" != label:
        return label
    return int(value) if label.lstrip("-").isdigit() else value


@dataclass(kw_only=True)
class _ModelRecord:
    """The fields of version 1 that `predict` uses."""

    status: str
    link: Link
    labels: list[str] | None
    target: Column | None
    width: int
    index_base: Literal[0, 1] | None
    decimal: Literal[".", ","] | None = None
    assumes_decimal_point: bool = True
    columns: tuple[Column, ...] | None
    intercept: float | list[float] | None
    coefficients: list[float | list[float]]


def write_model(path: Path, model: Model) -> None:
    """Write one field on each line."""
    schema = model.schema
    fields = {
        "format": FORMAT,
        "version": VERSION,
        **model.fit,
        "link": model.link,
        "labels": model.labels,
        "target": schema.target and _serialize_column(schema.target),
        "width": schema.width,
        "index_base": schema.index_base,
        "decimal": schema.decimal,
        "assumes_decimal_point": schema.assumes_decimal_point,
        "columns": schema.columns and list(map(_serialize_column, schema.columns)),
        "intercept": None if model.intercept is None else model.intercept.tolist(),
        "coefficients": model.coefficients.tolist(),
    }
    lines = (
        f'  "{name}": {json.dumps(value, ensure_ascii=False, allow_nan=False, default=repr)}'
        for name, value in fields.items()
    )
    with open_atomically(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _serialize_column(column: Column) -> dict[str, Any]:
    return {name: value for name, value in asdict(column).items() if value is not None}


def read_model(path: Path) -> Model:
    try:
        check_memory(8 * path.stat().st_size, "it")
        return _build_model(_parse_record(path.read_bytes()))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}; check the path.") from None
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse_record(data: bytes) -> _ModelRecord:
    import msgspec

    advice = "give the UTF-8 file that 'solve --model' wrote, before the data"
    try:
        fields = msgspec.json.decode(decode_text(data, None, advice), type=dict)
    except (msgspec.DecodeError, RecursionError) as error:
        raise FileError(f"it is not a complete model ({error}); {advice}.") from None
    if fields.get("format") != FORMAT:
        raise FileError(f"it is not a model; {advice}.")
    if fields.get("version") != VERSION:
        raise FileError(
            f"it is a model of version {fields.get('version')}, and this release reads version "
            f"{VERSION}; upgrade accelplug."
        )
    try:
        return msgspec.convert(fields, _ModelRecord)
    except msgspec.ValidationError as error:
        raise FileError(f"it is damaged ({error}); fit the model again.") from None


def _build_model(record: _ModelRecord) -> Model:
    """Check the fields against each other; `_parse_record` has checked their types."""
    link, labels, columns, target = record.link, record.labels, record.columns, record.target
    row_shapes = {(len(row),) if isinstance(row, list) else () for row in record.coefficients}
    _check_field("coefficients", len(row_shapes) == 1 and (0,) not in row_shapes)
    x = np.array(record.coefficients)
    intercept = None if record.intercept is None else np.array(record.intercept)
    _check_field("intercept", intercept is None or intercept.shape == x.shape[1:])
    if labels is None:
        _check_field("labels", link not in ("sign", "softmax"))
    elif link == "softmax":
        _check_field("labels", _is_unique(labels) and x.shape[1:] == (len(labels),))
    else:
        is_binary = link in ("logit", "sign") and x.ndim == 1
        _check_field("labels", is_binary and _is_unique(labels) and len(labels) == 2)
    if columns is not None:
        _check_field("columns", sum(len(c.categories or [c]) for c in columns) == len(x))
        _check_field("columns", len({c.name is None for c in columns}) == 1)
        _check_field("columns", all(_is_unique(c.categories or ()) for c in columns))
    _check_field("width", record.width >= len(columns or x) + (target is not None))
    _check_field(
        "number", all(1 <= c.number <= record.width for c in (*(columns or ()), target) if c)
    )
    assumes_point = record.assumes_decimal_point and record.decimal is None
    schema = Schema(
        len(x), record.width, columns, target, record.index_base, record.decimal, assumes_point
    )
    return Model(schema, link, labels, x, intercept, {"status": record.status})


def _is_unique(texts: Sequence[str]) -> bool:
    return len(set(texts)) == len(texts)


def _check_field(name: str, is_valid: bool) -> None:
    if not is_valid:
        raise FileError(f"its field {name!r} is inconsistent; fit the model again.")
