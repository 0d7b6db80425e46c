"""The plant file's JSON Schema, for editors.

It takes what the reader takes, which msgspec's own generator cannot say: any scalar as text, and one item for a list.

    python -m stagewatch.pipeline.plant_file.schema > docs/plant.schema.json
"""

import inspect
import json
from typing import Any

from msgspec import inspect as types

from stagewatch.pipeline.plant_file.keys import PlantKeys

_DURATION = {"type": "string", "pattern": r"^\s*\d+(\.\d+)?\s*(ms|s|min|h|d)\s*$", "examples": ["500ms", "1s", "3min"]}
_SIMPLE = {types.BoolType: {"type": "boolean"}, types.NoneType: {"type": "null"}, types.CustomType: _DURATION}


def plant_schema() -> dict[str, Any]:
    definitions: dict[str, Any] = {}
    _schema(types.type_info(PlantKeys), definitions)
    root = definitions.pop("Plant")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **root, "$defs": definitions}


def _schema(kind: types.Type, definitions: dict[str, Any]) -> dict[str, Any]:
    if isinstance(kind, types.Metadata):
        return _schema(kind.type, definitions) | (kind.extra_json_schema or {})
    if isinstance(kind, types.UnionType):
        return {"anyOf": [_schema(option, definitions) for option in kind.types]}
    if isinstance(kind, types.StructType):
        name = kind.cls.__name__.removesuffix("Keys")
        definitions[name] = _struct(kind, definitions)
        return {"$ref": f"#/$defs/{name}"}
    if isinstance(kind, types.VarTupleType | types.ListType):
        item = _schema(kind.item_type, definitions)
        return {"anyOf": [_given(type="array", items=item, minItems=kind.min_length), item]}
    if isinstance(kind, types.DictType):
        return {"type": "object", "additionalProperties": _schema(kind.value_type, definitions)}
    if isinstance(kind, types.LiteralType):
        return {"enum": list(kind.values)}
    if isinstance(kind, types.StrType):
        scalars = ["string", "number", "boolean"]
        return _given(type=scalars, minLength=kind.min_length, maxLength=kind.max_length, pattern=kind.pattern)
    if isinstance(kind, types.IntType | types.FloatType):
        name = "integer" if isinstance(kind, types.IntType) else "number"
        return _given(type=name, minimum=kind.ge, maximum=kind.le, exclusiveMinimum=kind.gt, exclusiveMaximum=kind.lt)
    return {} if isinstance(kind, types.AnyType) else dict(_SIMPLE[type(kind)])  # type: ignore[call-overload]


def _struct(kind: types.StructType, definitions: dict[str, Any]) -> dict[str, Any]:
    properties = {}
    for field in kind.fields:
        default = str(field.default) if hasattr(field.default, "parse") else field.default
        shown = default if isinstance(default, str | int) else None
        properties[field.encode_name] = _schema(field.type, definitions) | _given(default=shown)
    return _given(
        description=(inspect.getdoc(kind.cls) or "").partition("\n")[0],
        type="object",
        properties=properties,
        required=[field.encode_name for field in kind.fields if field.required] or None,
        additionalProperties=False,
    )


def _given(**keywords: Any) -> dict[str, Any]:
    return {key: value for key, value in keywords.items() if value is not None}


if __name__ == "__main__":
    print(json.dumps(plant_schema(), indent=2))
