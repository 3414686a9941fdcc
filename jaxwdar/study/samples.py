"""A feeder's samples: its sun and loads, and a column for each piece of existing plant."""

import dataclasses
from typing import Any

import numpy as np

from jaxwdar import grid, series
from jaxwdar.study.settings import Study
from jaxwdar.study.sources import BUILTIN_LOAD, is_builtin


def series_inputs(study: Study, feeder: "grid.Feeder") -> dict[str, Any]:
    """The arguments of `series.build_samples` and of `series.describe`."""
    loads = [load for load in feeder.loads if load.kind == "load"]
    shapes = {
        load.name: series.Shape(load.shape.values, load.shape.step_hours, load.shape.in_kw)
        for load in loads
        if load.shape is not None
    }
    names, buses = [load.name for load in loads], [load.bus for load in loads]
    plant = list(_shaped_plant(study, feeder).values())
    return {
        "loads": series.Loads(names, np.array([load.kw for load in loads]), shapes, buses, plant),
        "settings": study.series,
        "pv": study.pv,
        "load": study.load,
        "synthetic_load": BUILTIN_LOAD[study.source] if is_builtin(study.source) else None,
    }


def feeder_samples(
    study: Study, feeder: "grid.Feeder", validation_share: float = 0.0
) -> "series.Samples":
    """The training and test samples, with a column for each of `feeder.loads`."""
    inputs = series_inputs(study, feeder)
    samples = series.build_samples(**inputs, validation_share=validation_share)
    return dataclasses.replace(
        samples,
        train=_with_plant(study, feeder, samples.train, samples.calendar),
        test=_with_plant(study, feeder, samples.test, samples.calendar),
        load_nominal=np.r_[samples.load_nominal, feeder.load_nominal[len(samples.load_nominal) :]],
    )


def _shaped_plant(study: Study, feeder: "grid.Feeder") -> dict[int, "series.Shape"]:
    """The shapes of the columns that are no loads, by column. They take the loads' days."""
    return {
        column: series.Shape(values, plant.shape.step_hours, in_kw=True)
        for column, plant in enumerate(feeder.loads)
        if plant.kind != "load" and plant.sun_curve is None
        if plant.shape is not None and (values := plant.shape_kw) is not None
        # A metered load keeps its power factor, and so has no kvar of its own shape.
        if study.load is None or not plant.element.startswith("load.")
    }


def _with_plant(
    study: Study, feeder: "grid.Feeder", part: "series.SampleSet", calendar: "series.Calendar"
) -> "series.SampleSet":
    """Add the columns of existing plant, which follows the sun or its own shape."""
    columns = feeder.plant_columns(part.eta, calendar.hour_of_year, study.load is not None)
    if not columns.shape[-1]:
        return part
    load = np.concatenate([part.load, columns], axis=-1)
    load[..., list(_shaped_plant(study, feeder))] = part.generators
    return dataclasses.replace(part, load=load)
