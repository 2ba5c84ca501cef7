"""Models and sums as stored bytes. Unlike a pickle, these cannot make their reader run code.

The bytes are the length of a JSON tree, the tree, and the contents of the arrays that it refers to. A record is
stored under its name in `RECORDS`, and its field names.
"""

import dataclasses
import datetime
import decimal
import importlib
import json
import math
import re
import struct
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import BaseModel

# Stored name: where the class is now. Users' runs hold the names on the left, so those never change, nor do the
# classes' field names, and a new field needs a default. A class that moves or is renamed changes only the right.
RECORDS = {
    "models.additive.AdditiveDraw": "srmi_spark.models.regression.additive.AdditiveDraw",
    "models.bbpmm.Logits": "srmi_spark.models.donors.bbpmm.Logits",
    "models.cart.Tree": "srmi_spark.models.donors.cart.Tree",
    "models.categories.Constant": "srmi_spark.models.base.categories.Constant",
    "models.categories.LevelDraw": "srmi_spark.models.base.categories.LevelDraw",
    "models.coding.CodeCoding": "srmi_spark.models.base.coding.CodeCoding",
    "models.coding.CrossFittedCoding": "srmi_spark.models.base.coding.CrossFittedCoding",
    "models.coding.TameCoding": "srmi_spark.models.base.coding.TameCoding",
    "models.terms.Piece": "srmi_spark.models.base.terms.Piece",
    "models.terms.LearnedTerm": "srmi_spark.models.base.terms.LearnedTerm",
    "models.learned.extension.WithTerms": "srmi_spark.models.learned.extension.WithTerms",
    "models.learned.labels.CodeDraw": "srmi_spark.models.learned.labels.CodeDraw",
    "models.learned.matching.BlockMatching": "srmi_spark.models.learned.matching.BlockMatching",
    "models.learned.matching.DonorList": "srmi_spark.models.learned.matching.DonorList",
    "models.coding.LabelCoding": "srmi_spark.models.base.coding.LabelCoding",
    "models.coding.NumberCoding": "srmi_spark.models.base.coding.NumberCoding",
    "models.coding.WeightCoding": "srmi_spark.models.base.coding.WeightCoding",
    "models.counts.CountDraw": "srmi_spark.models.regression.counts.CountDraw",
    "models.curves.CurveCoding": "srmi_spark.models.base.curves.CurveCoding",
    "models.donors.DonorTable": "srmi_spark.models.donors.donor_table.DonorTable",
    "models.histogram.Histogram": "srmi_spark.models.donors.histogram.Histogram",
    "models.logit.Logit": "srmi_spark.models.regression.logit.Logit",
    "models.matcher.Matching": "srmi_spark.models.donors.matcher.Matching",
    "models.matcher.Measured": "srmi_spark.models.donors.matcher.Measured",
    "models.matcher.Nearest": "srmi_spark.models.donors.matcher.Nearest",
    "models.means.Means": "srmi_spark.models.regression.ecm_start.Means",
    "models.neighbours.DonorIndex": "srmi_spark.models.donors.neighbours.DonorIndex",
    "models.neighbours.Rule": "srmi_spark.models.donors.neighbours.DonorRule",
    "models.normal.NormalDraw": "srmi_spark.models.regression.normal.NormalDraw",
    "models.normal.Regression": "srmi_spark.models.regression.normal.Regression",
    "models.ordered.Ordered": "srmi_spark.models.regression.ordered.Ordered",
    "models.pmm.MatchingDraw": "srmi_spark.models.donors.pmm.MatchingDraw",
    "models.pmm.Scorer": "srmi_spark.models.donors.pmm.Scorer",
    "models.residuals.LocalErrors": "srmi_spark.models.donors.residuals.LocalErrors",
    "models.residuals.PooledErrors": "srmi_spark.models.donors.residuals.PooledErrors",
    "models.robit.Link": "srmi_spark.models.robust.robit.Link",
    "models.robit.Robit": "srmi_spark.models.robust.robit.Robit",
    "models.shrinkage.ShrunkDraw": "srmi_spark.models.regression.shrinkage.ShrunkDraw",
    "models.skew_law.SkewT": "srmi_spark.models.robust.skew_law.SkewT",
    "models.skew_t.SkewErrors": "srmi_spark.models.robust.skew_t.SkewErrors",
    "models.support.Rounded": "srmi_spark.models.regression.round_to_observed.Rounded",
    "models.support.Support": "srmi_spark.models.regression.round_to_observed.Support",
    "models.target.Shifted": "srmi_spark.models.column_model.Shifted",
    "models.two_part.TwoPartDraw": "srmi_spark.models.two_part.TwoPartDraw",
    "models.variants.Linear": "srmi_spark.models.donors.pmm_variants.Linear",
    "samplers.blurring.Blur": "srmi_spark.samplers.common.blurring.cells.Blur",
    "samplers.clustered.Effects": "srmi_spark.samplers.clustered.effects.Effects",
    "samplers.clustered.WithEffects": "srmi_spark.samplers.clustered.effects.WithEffects",
    "samplers.clustered.OncePerCluster": "srmi_spark.samplers.clustered.households.OncePerCluster",
    "samplers.clustered.CopiedLabels": "srmi_spark.samplers.clustered.labels.CopiedLabels",
    "samplers.clustered.CoupledLevels": "srmi_spark.samplers.clustered.labels.CoupledLevels",
    "samplers.clustered.LatentCuts": "srmi_spark.samplers.clustered.labels.LatentCuts",
    "samplers.clustered.MixedModel": "srmi_spark.samplers.clustered.mixed_model.MixedModel",
    "samplers.clustered.Responses": "srmi_spark.samplers.clustered.mixed_model.Responses",
    "samplers.layout.Feature": "srmi_spark.samplers.common.layout.Feature",
    "samplers.layout.Layout": "srmi_spark.samplers.common.layout.Layout",
    "samplers.rules.Rule": "srmi_spark.samplers.common.skips_and_bounds.Rule",
    "samplers.rules.Rulebook": "srmi_spark.samplers.common.skips_and_bounds.Rulebook",
    "samplers.steps.Drawn": "srmi_spark.samplers.common.steps.Drawn",
    "samplers.steps.Fitted": "srmi_spark.samplers.common.steps.StoredModels",
    "samplers.steps.Scheme": "srmi_spark.samplers.common.steps.Scheme",
    "spec.clusters.Clusters": "srmi_spark.spec.clusters.Clusters",
    "spec.columns.Column": "srmi_spark.spec.columns.Column",
    "spec.expressions.Expression": "srmi_spark.spec.expressions.parsing.Expression",
    "spec.options.MethodOptions": "srmi_spark.spec.sections.options.MethodOptions",
    "spec.plan.Plan": "srmi_spark.spec.plan.Plan",
}
_STORED_NAMES = {path: name for name, path in RECORDS.items()}
_PLAIN_DTYPE = re.compile(r"[<>|][biufcmMSU]\d+(\[\w+\])?")
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS = {"dict": dict, "Counter": lambda pairs: Counter(dict(pairs))}
_FROM_TEXT: dict[str, Any] = {
    "Decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
}


def encode(value: Any) -> bytes:
    contents: list[bytes] = []
    tree = json.dumps(_node(value, contents), separators=(",", ":")).encode()
    return b"".join([struct.pack("<q", len(tree)), tree, *contents])


def decode(content: bytes) -> Any:
    """Raises ValueError for bytes that `encode` did not write."""
    try:
        end = 8 + struct.unpack_from("<q", content)[0]
        contents = pa.BufferReader(memoryview(content)[end:])
        value = _value(json.loads(content[8:end]), contents)
    except Exception as error:  # of any kind, since each record checks its own fields
        raise ValueError("not stored by this codec") from error
    if end + contents.tell() != len(content):
        raise ValueError("not stored by this codec")
    return value


def record_fields(value: Any) -> dict[str, Any] | None:
    """None for what is no dataclass, named tuple or section of the settings."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
    if isinstance(value, BaseModel):
        return {name: getattr(value, name) for name in sorted(value.model_fields_set)}
    return value._asdict() if isinstance(value, tuple) and hasattr(value, "_asdict") else None


def _node(value: Any, contents: list[bytes]) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        order: Any = "F" if np.isfortran(np.asarray(value)) else "C"  # BLAS rounds differently for each
        contents.append(value.tobytes(order))
        return ["array" if kind is np.ndarray else "scalar", value.dtype.str, value.shape, order]
    if isinstance(value, pa.DataType):
        return ["arrow", _node(pa.schema([("", value)]).serialize().to_pybytes(), contents)]
    if kind is bytes:
        contents.append(value)
        return ["bytes", len(value)]
    if kind is slice:
        return ["slice", value.start, value.stop, value.step]
    if isinstance(value, decimal.Decimal | datetime.date):
        return ["datetime" if isinstance(value, datetime.datetime) else kind.__name__, str(value)]
    if kind in _COLLECTIONS.values():
        return [kind.__name__, *(_node(item, contents) for item in value)]
    if isinstance(value, dict):
        name = "Counter" if kind is Counter else "dict"
        return [name, *([_node(key, contents), _node(item, contents)] for key, item in value.items())]
    path = f"{kind.__module__}.{kind.__qualname__}"
    if path not in _STORED_NAMES or (fields := record_fields(value)) is None:
        raise TypeError(f"{path} cannot be stored until it is listed in codec.RECORDS")
    return [_STORED_NAMES[path], {key: _node(item, contents) for key, item in fields.items()}]


def _value(node: Any, contents: pa.BufferReader) -> Any:
    if not isinstance(node, list | dict):
        return node
    name, parts = node[0], node[1:]
    if name in ("array", "scalar") and _PLAIN_DTYPE.fullmatch(parts[0]):
        dtype, shape = np.dtype(parts[0]), parts[1]
        cells = np.frombuffer(_take(contents, dtype.itemsize * math.prod(map(int, shape))), dtype)
        array = cells.copy().reshape(shape, order=parts[2])
        return array if name == "array" else array[()]
    if name == "arrow":
        return pa.ipc.read_schema(pa.py_buffer(_value(parts[0], contents))).types[0]
    if name == "bytes":
        return _take(contents, parts[0]).to_pybytes()
    if name == "slice":
        return slice(*parts)
    if name in _FROM_TEXT:
        return _FROM_TEXT[name](parts[0])
    if name in _COLLECTIONS:
        return _COLLECTIONS[name](_value(part, contents) for part in parts)
    if name in _MAPPINGS:
        return _MAPPINGS[name]([(_value(key, contents), _value(item, contents)) for key, item in parts])  # type: ignore[operator]
    return record_class(name)(**{key: _value(item, contents) for key, item in parts[0].items()})


def _take(contents: pa.BufferReader, size: int) -> pa.Buffer:
    if not 0 <= size <= contents.size() - contents.tell():
        raise ValueError("past the end")
    return contents.read_buffer(size)


def record_class(stored_name: str) -> type:
    module, _, name = RECORDS[stored_name].rpartition(".")
    return getattr(importlib.import_module(module), name)
