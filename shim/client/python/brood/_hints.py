"""Sends annotations, and the objects of `typing` that pickle can only name.

An annotation may name what cannot be pickled, or a module that only the caller has, and the call
must work all the same. So each goes as a hint: in a pickle of its own, which is allowed to fail.
"""

from __future__ import annotations

import ast
import dataclasses
import functools
import types
import typing
from typing import Any, Iterator

from . import _rebuild
from ._guest import name_of
from ._parcel import Call, Parcel, Scope, is_importable, main_scope, then

_TYPING = ("typing", "typing_extensions", "annotationlib")
_VARIABLES = {"TypeVar": "", "TypeVarTuple": "*", "ParamSpec": "**"}
_VARIANCES = ("covariant", "contravariant", "infer_variance")
_REFERENCE_ATTRIBUTES = (
    "__forward_is_argument__", "__forward_is_class__", "__forward_module__", "__owner__",
    "__extra_names__",
)


def _is_type(value: object) -> bool:
    return (
        isinstance(value, (type, types.GenericAlias, getattr(types, "UnionType", type)))
        or type(value).__module__ in _TYPING
        or type(value).__name__ == "lazy_import"
        or (isinstance(value, types.FunctionType) and hasattr(value, "__supertype__"))
    )


def _names_in(node: ast.AST, is_evaluated: bool) -> Iterator[tuple[str, bool]]:
    """With each name, whether it may stand for something other than a type."""
    if isinstance(node, ast.Name):
        yield node.id, is_evaluated
    elif isinstance(node, ast.Constant):
        if isinstance(node.value, str) and not is_evaluated:
            yield from _parse(node.value)
    elif isinstance(node, ast.Subscript) and ast.unparse(node.value).endswith(
        ("Annotated", "Literal")
    ):
        yield from _names_in(node.value, is_evaluated)
        yield from _names_in(node.slice, True)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _names_in(child, is_evaluated)


@functools.lru_cache(maxsize=4096)
def _parse(text: str) -> frozenset[tuple[str, bool]]:
    try:
        return frozenset(() if "\\" in text else _names_in(ast.parse(f"[{text}]"), False))
    except (SyntaxError, ValueError):
        return frozenset()


def mention(parcel: Parcel, text: str, home: Scope) -> None:
    """Sends the globals that it takes to evaluate an annotation in quotes.

    The text may be a mere remark, so a word that happens to be a variable's name sends nothing.
    """
    for name, is_evaluated in _parse(text):
        value = home.get(name)
        is_prefix = isinstance(value, types.ModuleType) and f"{name}." in text
        if name in home and (is_evaluated or is_prefix or _is_type(value)):
            parcel.hint(Parcel.define, home, name)


def _annotate(parcel: Parcel, annotations: dict[str, Any], name: str) -> Call:
    return Call(dict.__setitem__, Call(_rebuild.recall, id(annotations)), name, annotations[name])


def _stand_in(hint: Any) -> Any:
    """The annotation itself if it is sure to arrive, or else its text."""
    if type(hint) is not types.GenericAlias and isinstance(hint, type):
        return hint if hint.__module__ == "builtins" and is_importable(hint) else name_of(hint)
    return hint if hint is None or isinstance(hint, str) else repr(hint)


def annotations_of(parcel: Parcel, annotations: dict[str, Any], home: Scope) -> Call:
    """Annotations that have been evaluated. Each is text until its hint arrives."""
    first = {name: _stand_in(value) for name, value in annotations.items()}
    for name, value in annotations.items():
        if isinstance(value, str):
            mention(parcel, value, home)
        elif first[name] is not value:
            parcel.hint(_annotate, annotations, name)
    return parcel.once(annotations, dict, first)


def _field(parcel: Parcel, field: Any) -> Any:
    own = {name: getattr(field, name) for name in field.__slots__}
    own["type"] = _stand_in(field.type)
    if own["type"] is not field.type:
        parcel.hint(lambda _: Call(setattr, field, "type", field.type))
    made = parcel.once(field, object.__new__, dataclasses.Field)
    return then(made, [Call(_rebuild.fill, field, own)])


def _evaluate(parcel: Parcel, scope: Scope, name: str, owner: object, attribute: str) -> Call:
    return Call(dict.__setitem__, parcel.scope(scope), name, getattr(owner, attribute))


def _has(owner: object, attribute: str) -> bool:
    try:
        return getattr(owner, attribute, None) not in (None, ())
    except Exception:  # it is lazy, and names what only a type checker imports
        return True


def _has_default(variable: Any) -> bool:
    return hasattr(variable, "has_default") and bool(variable.has_default())


def _type_statement(parcel: Parcel, name: str, variables: Any, alias: Any = None) -> Call:
    """Makes `type NAME[VARIABLES] = VALUE`, in which all that is lazy is a global and a hint."""
    scope: Scope = {"__name__": getattr(alias, "__module__", None)}

    def lazy(owner: Any, attribute: str) -> str:
        word = f"{attribute.strip('_')}_of_{owner.__name__}"
        parcel.hint(_evaluate, scope, word, owner, attribute)
        return word

    def declare(variable: Any) -> str:
        text: str = _VARIABLES[type(variable).__name__] + variable.__name__
        if _has(variable, "__constraints__"):
            text += f": (*{lazy(variable, '__constraints__')}, *())"
        elif type(variable) is typing.TypeVar and _has(variable, "__bound__"):
            text += f": {lazy(variable, '__bound__')}"
        return text + (f" = {lazy(variable, '__default__')}" if _has_default(variable) else "")

    declared = f"[{', '.join(map(declare, variables))}]" if variables else ""
    source = f"type {name}{declared} = {lazy(alias, '__value__') if alias else None}"
    keys = [parcel.key(variable) for variable in variables]
    return parcel.once(
        alias or source, _rebuild.run_type_statement, source, parcel.scope(scope), name, keys
    )


def _weakly(hint: Any) -> Any:
    if type(hint) is type and hint.__module__ != "builtins" and is_importable(hint):
        return Call(_rebuild.resolve_hint, f"{hint.__module__}:{hint.__qualname__}")
    return hint


def _variable(parcel: Parcel, variable: Any) -> Any:
    if variable.__module__ == "typing" and hasattr(typing, "TypeAliasType"):  # def f[T]()
        owner = _type_statement(parcel, "Owner", [variable])
        return next, (Call(iter, Call(getattr, owner, "__type_params__")),)
    keywords = {name: True for name in _VARIANCES if getattr(variable, f"__{name}__", False)}
    if _has(variable, "__bound__"):
        keywords["bound"] = _weakly(variable.__bound__)
    own = dict(getattr(variable, "__dict__", {}))
    if _has_default(variable) and "__default__" not in own:
        keywords["default"] = _weakly(variable.__default__)
    if "__infer_variance__" in own:  # typing_extensions adds what the constructor lacks
        keywords.pop("infer_variance", None)
    for name in ("__bound__", "__constraints__"):
        own.pop(name, None)
    args = (variable.__name__, *map(_weakly, getattr(variable, "__constraints__", ())))
    made = parcel.once(variable, _rebuild.construct, type(variable), args, keywords, {})
    return then(made, [Call(_rebuild.fill, variable, own)])


def _reference(parcel: Parcel, reference: Any) -> Any:
    text = reference.__forward_arg__
    own = {name: getattr(reference, name, None) for name in _REFERENCE_ATTRIBUTES}
    own = {name: value for name, value in own.items() if value is not None}
    home = getattr(reference, "__globals__", None)
    if home is not None:
        own["__globals__"] = parcel.scope(home)
    mention(parcel, text, home or main_scope())
    return _rebuild.construct, (type(reference), (text,), {}, own)


def reduce(parcel: Parcel, thing: Any) -> Any:
    """How to pickle an object that belongs in annotations, or NotImplemented."""
    kind = type(thing)
    if kind is dataclasses.Field:
        return _field(parcel, thing)
    if isinstance(thing, types.GenericAlias):  # list["Node"]
        for text in thing.__args__:
            if isinstance(text, str):
                mention(parcel, text, main_scope())
    if kind.__module__ not in _TYPING:
        return NotImplemented
    if kind.__name__ == "ForwardRef":
        return _reference(parcel, thing)
    if kind.__name__ in ("ParamSpecArgs", "ParamSpecKwargs"):
        return kind, (thing.__origin__,)
    if kind.__name__ not in (*_VARIABLES, "NewType", "TypeAliasType") or is_importable(thing):
        return NotImplemented
    name = thing.__name__
    if kind.__name__ in _VARIABLES:
        return _variable(parcel, thing)
    if kind.__name__ == "NewType":
        made = parcel.once(thing, _rebuild.construct, kind, (name, None), {}, {})
        return then(made, [Call(_rebuild.fill, thing, vars(thing))])
    if kind.__module__ == "typing" and name.isidentifier():
        return _type_statement(parcel, name, thing.__type_params__, thing).__reduce__()
    keywords = {"type_params": thing.__type_params__}
    made = parcel.once(thing, _rebuild.construct, kind, (name, thing.__value__), keywords, {})
    return made.__reduce__()
