"""Convert a solution to a model, and measure the model's fit."""

from argparse import Namespace
from typing import Any

import numpy as np

import accelplug as ap
from accelplug.cli.loading import LoadedProblem
from accelplug.files.model import Link, Model
from accelplug.fusion.methods import attributes

_MAX_COEFFICIENTS_SHOWN = 5


def make_model(args: Namespace, loaded: LoadedProblem, x: Any, status: str) -> Model:
    loss = getattr(loaded.problem, "loss", None)
    options = attributes(loss) if loss else {}
    fit = {
        "loss": args.loss,
        "loss_options": options,
        "l1": args.l1,
        "l2": args.l2,
        "status": status,
    }
    x = x.astype(np.result_type(x, float))
    coefficients, intercept = (x[:-1], np.asarray(x[-1])) if args.intercept else (x, None)
    link = _infer_link(loss) if loss else "softmax"
    return Model(loaded.dataset.schema, link, loaded.labels, coefficients, intercept, fit)


def _infer_link(loss: ap.RowLoss) -> Link:
    """Return the link at whose mean the loss has zero expected slope."""
    z = np.array([-1.5, -0.25, 0.5, 2.0])
    p, ones = 1 / (1 + np.exp(-z)), np.ones_like(z)
    slopes: dict[Link, Any]
    with np.errstate(all="ignore"):
        if loss.takes_labels:
            slopes = {"logit": p * loss.slope(z, ones) + (1 - p) * loss.slope(z, -ones)}
        else:
            targets: dict[Link, Any] = {"identity": z, "log": np.exp(z), "logit": p}
            slopes = {link: loss.slope(z, y) for link, y in targets.items()}
    matches = (link for link, slope in slopes.items() if np.allclose(slope, 0, atol=1e-9))
    return next(matches, "sign" if loss.takes_labels else "identity")


def find_largest_coefficients(model: Model, names: list[str] | None) -> list[dict[str, Any]]:
    """Return the coefficients of greatest magnitude, at most one for each feature."""
    table = model.coefficients.reshape(len(model.coefficients), -1)
    magnitudes, entries = abs(table).max(axis=1), []
    for i in np.argsort(-magnitudes, kind="stable")[
        : min(_MAX_COEFFICIENTS_SHOWN, np.count_nonzero(magnitudes))
    ].tolist():
        j = int(np.argmax(abs(table[i])))
        value = table[i, j].item()
        entry = {"name": names[i] if names else f"x{i + 1}"}
        if table.shape[1] > 1:
            entry["for"] = model.labels[j] if model.labels else f"target {j + 1}"
        entries.append(entry | {"value": f"{value:.6g}" if isinstance(value, complex) else value})
    return entries


def compute_fit_metrics(model: Model, loaded: LoadedProblem) -> dict[str, float]:
    """Return the accuracy or R² on the training data. R² is NaN for a constant target."""
    scores, y = model.compute_scores(loaded.dataset.A), np.asarray(loaded.dataset.target)
    if model.labels:
        is_correct = loaded.problem.classes[model.predict_classes(scores)] == y.reshape(-1)
        return {"training_accuracy": float(np.mean(is_correct))}
    y = y.reshape(scores.shape).astype(np.result_type(y, float))
    with np.errstate(all="ignore"):
        residual_sum, total_sum = (
            np.sum(abs(y - mean) ** 2, axis=0)
            for mean in (model.compute_means(scores), y.mean(axis=0))
        )
        return {
            "training_r2": float(np.mean(1 - residual_sum / total_sum))
            if np.ptp(y, axis=0).all()
            else np.nan
        }
