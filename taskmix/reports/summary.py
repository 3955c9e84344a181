"""A model in words: the summary of a fit, and the phrases that the page shares with it."""

from collections.abc import Callable
from textwrap import wrap

import numpy as np
from scipy.special import expit

from taskmix.reports.formatting import columns, figure, shorten
from taskmix.reports.members import Portrait
from taskmix.state.features.encoding import DateColumn, NumberColumn
from taskmix.state.model.kinds import Model
from taskmix.state.wording import count, one_line

Mark = Callable[[str], str]  # makes a user's text safe to show

_EFFECTS, _TRAITS = 3, 2  # told of each kind
_IN_WORDS = 8  # kinds; the page tells of all
_LISTED, _NAME_CHARACTERS, _WIDTH = 8, 24, 110
_LINKS = {"gaussian": "", "positive": "the log of ", "count": "the log of ", "binary": "the log-odds of "}
_NOISIER = 1.5
_CLEAR = 2.0  # standard errors
_MARKED = 0.5  # a kind's mean of a feature is worth telling this many deviations from that of all tasks


def summarise(model: Model) -> str:
    training, portrait = model.training, Portrait(model)
    lines = [
        f"{count(model.kinds, 'component')} from {count(training.tasks, 'task')} "
        f"({training.heavy_tasks:,} heavy), {count(training.rows, 'row')} "
        f"and {count(model.features, 'feature')}",
        f"Estimated corruption: {model.outlier_share:.1%} of tasks are of no kind",
        *describe_suspects(model),
        *(f"{heading}: {text}" for heading, text in describe_parts(model, _name).items()),
        f"Sum-of-squares solves: {training.solves} ({training.failed_solves} failed)",
        "",
        *_kinds(portrait),
        "",
    ]
    for kind in portrait.kinds[:_IN_WORDS]:
        told = f"Kind {model.ids[kind]}: {describe_kind(portrait, kind, _name)}"
        lines += wrap(told, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    if training.stages:
        lines += ["", *columns(stage_rows(model, str, str), "<>>><")]
    if training.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in training.warnings)]
    return "\n".join(map(one_line, lines))


def _name(text: str) -> str:
    return shorten(text, _NAME_CHARACTERS)


def _kinds(portrait: Portrait) -> list[str]:
    model, names = portrait.model, list(map(_name, portrait.model.feature_names))
    start, starts = ("level", portrait.levels) if portrait.constant else ("intercept", model.intercepts)
    slopes = "effects" if model.training.added_slopes else "coefficients"
    rows = [["component", "weight", "noise", start, f"strongest {slopes}"]]
    for kind in portrait.kinds:
        own = model.effects[kind]
        strongest = sorted(portrait.telling, key=(-np.abs(own * model.scale)).__getitem__)[:_EFFECTS]
        numbers = f"{model.weights[kind]:.1%}", f"{model.noise[kind]:.3g}", f"{starts[kind]:.4g}"
        listed = ", ".join(f"{names[j]} {own[j]:+.3g}" for j in strongest)
        rows.append([str(model.ids[kind]), *numbers, listed])
    return columns(rows, ">>>><")


def stage_rows(model: Model, mark_name: Mark, mark_note: Mark) -> list[list[str]]:
    """The stages of the fit, after a header."""
    rows = [["stage", "seconds", "tasks removed", "rows removed", ""]]
    for stage in model.training.stages:
        figures = f"{stage.seconds:.2f}", f"{stage.removed_tasks:,}", f"{stage.removed_rows:,}"
        rows.append([mark_name(stage.name), *figures, mark_note(stage.note)])
    return rows


def describe_suspects(model: Model) -> list[str]:
    """A line for each kind that is unexplained, or in quarantine."""
    return [
        f"Unexplained: component {kind}, with {model.weights[model.ids == kind].sum():.1%} of tasks. "
        "Its features explain its labels no better than chance"
        for kind in model.unexplained_ids
    ] + [
        f"In quarantine: component {entry.id}, with {entry.share:.1%} of tasks. They count as outliers"
        for entry in model.in_quarantine
    ]


def describe_parts(model: Model, mark: Mark) -> dict[str, str]:
    """What holds for all kinds, by heading."""
    parts = {"Spread": "none, so a task follows its kind exactly"}
    if model.rank:
        slopes = f"level and coefficients, along {count(model.rank, 'direction')}"
        differing = slopes if model.spread[:, 1:].any() else "their level only"
        parts["Spread"] = f"tasks of one kind differ in {differing}"
    if not model.family.discrete:
        parts["Noise"] = "normal"
        if model.tail is not None:
            degrees = f"{model.tail:.3g} degrees of freedom"
            parts["Noise"] = f"heavy-tailed, as some tasks are noisier than others ({degrees})"
    if (family := model.family.name) != "gaussian":
        parts["Family"] = f"{family}, so levels and coefficients are those of {_modelled(model, mark)}"
    if model.shape and (curve := model.shape.curve):
        names = model.feature_names
        terms = {" × ".join(mark(names[bend.feature]) for bend in term): 0 for term in curve.terms}
        shared = [f"bends in {_listed(list(terms))}"] * bool(terms) + ["boosted trees"] * bool(curve.trees)
        parts["Curve"] = f"on top of their coefficients, all tasks share {', and '.join(shared)}"
    if model.is_curved and model.features:
        parts["Effects"] = (
            "averages of what the predictions do, curves included, so a rise and a fall may cancel"
            if model.training.added_slopes
            else "the linear part alone, without the curves: fit again to see the whole"
        )
    if model.shape and (encoding := model.encoding):
        crossed = [
            f"{mark(column.name)} ({len(column.levels):,} levels, ±{figure(own.effects.std(), 2)})"
            for column, own in zip(encoding.crossed, model.shape.crossed, strict=False)
        ]
        if crossed:
            parts["Crossed"] = f"all tasks share an effect for each level of {_listed(crossed)}"
        if encoding.offset:
            parts["Offset"] = f"levels and coefficients come on top of {mark(encoding.offset)}"
    if model.dynamics:
        parts["Movement"] = ", ".join(model.dynamics.parts) or "none was found"
        if model.dynamics.shared_parts:
            parts["Shared levels"] = _listed(list(map(mark, model.dynamics.shared_parts)))
    return parts


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)


def _modelled(model: Model, mark: Mark) -> str:
    """What the kinds' regressions predict."""
    target = mark(model.encoding.target) if model.encoding and model.encoding.target else "the label"
    return _LINKS[model.family.name] + target


def describe_kind(portrait: Portrait, kind: int, mark: Mark) -> str:
    """Its level, the effects that set it apart, what its tasks have in common, and some of them."""
    model = portrait.model
    sentences = [f"In a typical row, {_modelled(model, mark)} is {_level(portrait, kind)}."]
    others = np.delete(model.weights, kind)
    usual = others @ np.delete(model.effects, kind, axis=0) / (others.sum() or 1)
    apart = np.abs(model.effects[kind] - usual) * model.scale
    for opening, between in (("It", False), ("Between tasks, it", True)):
        features = [j for j in portrait.telling if (j in portrait.steady) == between]
        if strongest := sorted(features, key=lambda j: -apart[j])[:_EFFECTS]:
            sentences.append(f"{opening} {'; '.join(_effect(portrait, kind, j, mark) for j in strongest)}.")
    if model.kinds > 1 and not model.family.discrete:
        ratio = model.noise[kind] / np.exp(others @ np.log(np.delete(model.noise, kind)) / others.sum())
        if max(ratio, 1 / ratio) > _NOISIER:
            sentences.append(f"Its noise is {figure(ratio, 2)} times that of the other tasks.")
    if traits := _traits(portrait, kind, mark):
        sentences.append(f"Its tasks have {' and '.join(traits)}.")
    if members := portrait.typical[kind]:
        listed = ("; " if "," in "".join(members) else ", ").join(map(mark, members))
        sentences.append(f"Typical tasks: {listed.removesuffix('.')}.")
    return " ".join(sentences)


def _level(portrait: Portrait, kind: int) -> str:
    """With its rank, if it stands apart by more than the kind's tasks and labels differ."""
    model, level = portrait.model, portrait.levels[kind]
    text, gaps = figure(level), level - np.delete(portrait.levels, kind)
    if model.family.name == "binary":
        text += f" (a chance of {expit(level):.0%})"
    elif model.family.name != "gaussian":
        text += f" (that is, {figure(np.exp(min(level, 700)))})"
    scatter = np.hypot(np.linalg.norm(portrait.spread[kind, 0]), model.noise[kind])
    if not len(gaps) or np.abs(gaps).min() < scatter:
        return text
    return text + (", the highest" if gaps.min() > 0 else ", the lowest" if gaps.max() < 0 else "")


def _effect(portrait: Portrait, kind: int, feature: int, mark: Mark) -> str:
    model = portrait.model
    # Per million people says more than per person.
    step = 1000 ** int(np.clip(np.log10(max(model.scale[feature], 1)) // 3, 0, 4))
    size, name = step * model.effects[kind, feature], mark(model.feature_names[feature])
    error = 0.0 if model.standard_errors is None else step * model.standard_errors[kind, 1 + feature]
    column = portrait.columns[feature]
    is_amount = column is None or isinstance(column, NumberColumn | DateColumn)
    doubt = f" (s.e. {figure(error, 2)})" * bool(error)
    if abs(size) <= _CLEAR * error:
        return f"shows no clear change {'with' if is_amount else 'where'} {name}"
    if not is_amount:
        return f"is {figure(abs(size))}{doubt} {'higher' if size > 0 else 'lower'} where {name}"
    unit = count(step, "day" if isinstance(column, DateColumn) else "unit").removeprefix("1 ")
    return f"{'rises' if size > 0 else 'falls'} by {figure(abs(size))}{doubt} per {unit} of {name}"


def _traits(portrait: Portrait, kind: int, mark: Mark) -> list[str]:
    """How its tasks differ from all, in the features that never change within a task."""
    found = sorted(portrait.traits, key=lambda trait: -trait.distance(kind))
    return [
        f"{mark(trait.name)} in {trait.means[kind]:.0%} of cases (all tasks: {trait.overall:.0%})"
        if trait.is_share
        else f"a mean {mark(trait.name)} of {figure(trait.means[kind])} (all tasks: {figure(trait.overall)})"
        for trait in found[:_TRAITS]
        if trait.distance(kind) > _MARKED
    ]
