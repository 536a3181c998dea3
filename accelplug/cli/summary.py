"""What `solve` prints."""

import json
import math
from typing import Any

import accelplug as ap
from accelplug.cli.loading import LoadedProblem


def print_line(label: str, text: str, **print_options: Any) -> None:
    print(f"{label:11} {text}", **print_options)


def print_summary(
    result: ap.Result, loaded: LoadedProblem, seconds: float, fit: dict[str, Any]
) -> None:
    lines = {
        "read": loaded.data_summary,
        "objective": loaded.objective,
        "method": f"{result.method} on {result.backend}, {result.kernels} kernels",
        "help": f"\n{'':12}".join(result.assists) or "none",
        "status": result.status + ("" if result.success else f": {result.message}"),
        "work": f"{result.nit} steps, {result.njev} gradients, {seconds:.2f} s",
        "fun": f"{result.fun:.12g}",
        "optimality": f"{result.optimality:.2e}",
    }
    if result.gap_bound is not None:
        lines["gap bound"] = f"{result.gap_bound:.2e}"
    if "training_accuracy" in fit:
        lines["accuracy"] = f"{fit['training_accuracy']:.4f} on the training data"
    if math.isfinite(fit.get("training_r2", math.nan)):
        lines["R²"] = f"{fit['training_r2']:.4f} on the training data"
    if "largest" in fit:
        lines["largest"] = (
            f"\n{'':12}".join(_format_coefficients(fit["largest"])) or "every coefficient is 0"
        )
    for label, text in lines.items():
        print_line(label, text)


def _format_coefficients(entries: list[dict[str, Any]]) -> list[str]:
    width, lines = max((len(entry["name"]) for entry in entries), default=0), []
    for entry in entries:
        value = entry["value"] if isinstance(entry["value"], str) else f"{entry['value']: .6g}"
        lines.append(
            f"{entry['name']:{width}}  {value}" + (f" for {entry['for']}" if "for" in entry else "")
        )
    return lines


def print_json(value: Any) -> None:
    def replace_non_finite(item: Any) -> Any:
        """JSON has no NaN and no infinity."""
        if isinstance(item, dict):
            return {key: replace_non_finite(entry) for key, entry in item.items()}
        if isinstance(item, list):
            return [replace_non_finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    print(json.dumps(replace_non_finite(value), allow_nan=False))
