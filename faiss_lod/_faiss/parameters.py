"""FAISS's search parameters, read into one flat plan."""

from __future__ import annotations

from typing import Any

import faiss

from .._engine.plan import Plan
from .._support.errors import BadArgument, BadType, Unsupported

_NEUTRAL_FIELDS = ("polysemous_ht", "inverted_list_context")
_NESTED_FIELDS = {
    "IndexRefineSearchParameters": "base_index_params",
    "SearchParametersPreTransform": "index_params",
}


def read_plan(params: Any, k: int) -> Plan:
    plan = Plan()
    seen: list[int] = []
    while params is not None:
        if not isinstance(params, faiss.SearchParameters) or id(params) in seen:
            raise BadType(f"params is {params!r}; pass a faiss.SearchParametersIVF")
        seen.append(id(params))
        if (selector := params.sel) is not None:
            plan.selector = selector if plan.selector is None else faiss.IDSelectorAnd(plan.selector, selector)
        if isinstance(params, faiss.SearchParametersIVF):
            _read_probing(plan, params, k)
            break
        kind = next(base.__name__ for base in type(params).__mro__ if base.__module__.startswith("faiss"))
        if kind == "SearchParameters":
            break
        if kind not in _NESTED_FIELDS:
            raise BadType(f"params is a {kind}, which is for another index; pass a faiss.SearchParametersIVF")
        plan.k_factor = getattr(params, "k_factor", plan.k_factor)
        params = _nested(params, _NESTED_FIELDS[kind])
    return plan


def _read_probing(plan: Plan, params: Any, k: int) -> None:
    plan.nprobe, plan.max_codes, plan.quantizer_params = (
        params.nprobe,
        params.max_codes,
        params.quantizer_params,
    )
    for name in _NEUTRAL_FIELDS:
        if getattr(params, name, None):
            raise Unsupported(f"params.{name}={getattr(params, name)} tunes a scan of FAISS's own; leave it unset")
    plan.most_empty_lists = getattr(params, "max_empty_result_buckets", 0)
    most_lists = getattr(params, "max_lists_num", 0)
    if getattr(params, "ensure_topk_full", False):
        most_lists = most_lists and max(most_lists, k)
        # How many vectors a selector passes is not known before the scan, so no budget is safe.
        plan.max_codes = max(params.max_codes, k) if params.max_codes and plan.selector is None else 0
    if most_lists:
        plan.nprobe = min(params.nprobe, most_lists)


def _nested(params: Any, field: str) -> Any:
    """SWIG returns inner parameters as their base class, so look for the object that the caller set."""
    bare = getattr(params, field)
    if bare is None:
        return None
    for kept in (*getattr(params, "_sp_field_refs", {}).values(), *getattr(params, "referenced_objects", ())):
        if isinstance(kept, faiss.SearchParameters) and int(kept.this) == int(bare.this):
            return kept
    raise BadArgument(
        f"params.{field} was assigned in a way that this FAISS version does not record; pass it to the "
        f"constructor, as {type(params).__name__}({field}=...)"
    )
