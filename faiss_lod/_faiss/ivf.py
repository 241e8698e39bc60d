"""What faiss.IndexIVF adds to faiss.Index."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, cast

import faiss
import numpy as np

from .._codec import standalone
from .._codec.options import Budget
from .._routing.clustering import clustering_settings
from .._routing.router import Router, has_other_centres
from .._support import checks
from .._support.checks import FLOAT32, INT64
from .._support.errors import BadArgument, BadType
from . import tensors
from .invlists import InvertedLists
from .plan import Plan, read_plan
from .standin import fixed
from .surface import Matches, Results, Surface

if TYPE_CHECKING:
    from .index import IndexIVFLODMSQ

_TRAINING_STEP = "the lists and the codes are trained together; call train"
_CPP_SCAN = "the scan runs in faiss-lod's own kernels; call search or search_preassigned"
_NEEDS_SCALE = "a code alone lacks its scale; use sa_encode and sa_decode"


def borrowed(name: str, address: Any, count: int) -> np.ndarray:
    """The values behind a pointer from faiss.swig_ptr."""
    try:
        return faiss.rev_swig_ptr(address, count)
    except (TypeError, NotImplementedError):
        raise BadType(f"{name} is {address!r}; pass faiss.swig_ptr(array)") from None


def fill_range_result(result: Any, matches: Matches) -> None:
    lims, scores, ids = matches
    count = len(lims) - 1
    if not isinstance(result, faiss.RangeSearchResult) or result.nq != count or result.labels is not None:
        raise BadArgument(f"result is {result!r}; pass a new faiss.RangeSearchResult({count})")
    faiss.rev_swig_ptr(result.lims, count)[:] = np.diff(lims)
    result.do_allocation()
    faiss.rev_swig_ptr(result.distances, len(ids))[:] = scores
    faiss.rev_swig_ptr(result.labels, len(ids))[:] = ids


@tensors.with_tensors
class IVFMembers(Surface):
    _reasons: ClassVar[dict[str, str]] = {
        **dict.fromkeys(("train_q1", "train_q1_encoded", "train_encoded", "train_encoder"), _TRAINING_STEP),
        **dict.fromkeys(("train_encoder_num_vectors", "train_with_queries", "train_dataset"), _TRAINING_STEP),
        **dict.fromkeys(("get_InvertedListScanner", "get_CodePacker", "get_distance_computer"), _CPP_SCAN),
        **dict.fromkeys(("search1", "search_subset"), _CPP_SCAN),
        **dict.fromkeys(("encode_vectors", "decode_vectors", "search_and_return_codes"), _NEEDS_SCALE),
        **dict.fromkeys(("encode_listno", "decode_listno"), _NEEDS_SCALE),
        **dict.fromkeys(("compute_residual", "compute_residual_n"), "subtract reconstruct(key) from the vector"),
        "replace_invlists": "the lists have their own layout; on disk, use IO_FLAG_MMAP and faiss_lod.merge_files",
        "check_ids_sorted": "a list is ordered by scale, not by id",
        "copy_subset_to": "use faiss.clone_index, then remove_ids",
    }

    _nlist: int
    _budget: Budget
    _router: Router
    _cp: Any
    _direct_map: Any
    _nprobe = 1
    _max_codes = 0
    _trains_alone = "\0"
    _parallel_mode = 0

    verbose = False
    clustering_index: Any = None
    own_fields = False  # Python keeps the quantizer alive, whatever this says
    own_invlists = fixed("own_invlists", True, "the lists are part of the index (faiss_lod.merge_files merges on disk)")
    by_residual = fixed("by_residual", True, "the method always codes residuals")

    @property
    def _core(self) -> IndexIVFLODMSQ:
        return cast("IndexIVFLODMSQ", self)

    @property
    def nlist(self) -> int:
        return self._nlist

    @property
    def code_size(self) -> int:
        return self._budget.code_size

    @property
    def nprobe(self) -> int:
        return self._nprobe

    @nprobe.setter
    def nprobe(self, value: int) -> None:
        self._nprobe = checks.integer("nprobe", value, 0)  # as in FAISS, it is a search that refuses 0

    @property
    def max_codes(self) -> int:
        """A search ends with the list in which it has scanned this many vectors; 0 sets no limit."""
        return self._max_codes

    @max_codes.setter
    def max_codes(self, value: int) -> None:
        self._max_codes = checks.integer("max_codes", value, 0)

    @property
    def parallel_mode(self) -> int:
        """All of FAISS's modes give the same results. The work is always shared out by query."""
        return self._parallel_mode

    @parallel_mode.setter
    def parallel_mode(self, value: int) -> None:
        self._parallel_mode = checks.integer("parallel_mode", value, 0, 3)

    @property
    def quantizer_trains_alone(self) -> str:
        return self._trains_alone

    @quantizer_trains_alone.setter
    def quantizer_trains_alone(self, value: str | int) -> None:
        number = ord(value) if isinstance(value, str) and len(value) == 1 else value  # SWIG shows a char as text
        self._trains_alone = chr(checks.integer("quantizer_trains_alone", number, 0, 2))

    @property
    def cp(self) -> Any:
        return self._cp

    @cp.setter
    def cp(self, value: Any) -> None:
        if not isinstance(value, faiss.ClusteringParameters):
            raise BadType(f"cp is {value!r}; pass a faiss.ClusteringParameters")
        copy = faiss.ClusteringParameters()
        for name, setting in clustering_settings(value).items():
            setattr(copy, name, setting)
        self._cp = copy

    @property
    def quantizer(self) -> Any:
        return self._router.quantizer

    @quantizer.setter
    def quantizer(self, value: Any) -> None:
        self._core._check_stock("quantizer", value)
        if self.is_trained and value.ntotal != self._nlist:
            raise BadArgument(f"quantizer holds {value.ntotal} vectors; fill it with nlist={self._nlist} first")
        model = self._core._model
        assigns = self._router.assigns or (model is not None and has_other_centres(value, model.partition))
        router = Router.over(value, self._metric, assigns=assigns, is_foreign=self.is_trained)
        self._lock.writing(self._core._route_by, router)

    @property
    def invlists(self) -> InvertedLists:
        return InvertedLists(self._core)

    def get_list_size(self, list_no: int) -> int:
        return self.invlists.list_size(list_no)

    @property
    def direct_map(self) -> Any:
        """Only its `type` means anything: vectors can always be found by id."""
        return self._direct_map

    def make_direct_map(self, new_maintain_direct_map: bool = True) -> None:
        self.set_direct_map_type(faiss.DirectMap.Array if new_maintain_direct_map else faiss.DirectMap.NoMap)

    def set_direct_map_type(self, type: int) -> None:
        self._direct_map.type = checks.integer("type", type, faiss.DirectMap.NoMap, faiss.DirectMap.Hashtable)

    def coarse_code_size(self) -> int:
        return standalone.list_number_size(self._nlist)

    def sa_code_size(self) -> int:
        return standalone.standalone_size(self._nlist, self.code_size)

    def count_scanned(self, x: np.ndarray) -> np.ndarray:
        """How many vectors a search scans for each row of x, at this `nprobe` and `max_codes`."""
        return self._count_in_chunks(checks.matrix("x", x, self._d), Plan())

    def _count_in_chunks(self, x: np.ndarray, plan: Plan) -> np.ndarray:
        counts = np.empty(len(x), INT64)
        for rows in checks.spans(len(x), 4 * self._d + 32 * min(plan.nprobe or self._nprobe, self._nlist)):
            counts[rows] = self._lock.reading(self._core._count_scanned, checks.float32(x[rows]), plan)
        return counts

    def update_vectors(self, keys: np.ndarray, x: np.ndarray) -> None:
        """Replaces the vectors that have these ids."""
        rows = self._rows(x)
        self._require_trained("update_vectors")
        self._require_writable("update_vectors")
        self._lock.writing(self._core._update, checks.int64("keys", keys, (len(rows),)), rows)

    def _given_probes(self, count: int, Iq: Any, Dq: Any, plan: Plan) -> tuple[np.ndarray, int]:
        nprobe, max_codes = self._core._probing(plan)
        width = np.shape(Iq)[-1] if np.shape(Iq)[-1:] == (plan.nprobe or self._nprobe,) else nprobe
        probes = checks.int64("Iq", Iq, (count, width))
        if Dq is not None and np.shape(Dq) != probes.shape:
            raise BadArgument(f"Dq has shape {np.shape(Dq)}; pass None or an array of shape {probes.shape}")
        if probes.size and probes.max() >= self._nlist:
            raise BadArgument(f"Iq holds list {probes.max()}; pass numbers below nlist={self._nlist}, or -1 for none")
        return probes, max_codes

    def search_preassigned(
        self,
        x: np.ndarray,
        k: int,
        Iq: np.ndarray,
        Dq: np.ndarray | None,
        *,
        params: Any = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
    ) -> Results:
        """As `search`, in the lists Iq, (n, nprobe). The coarse scores Dq are worked out afresh."""
        x = checks.float32(checks.matrix("x", x, self._d))
        shape = len(x), checks.integer("k", k, 1, checks.MAX_K)
        D, I = checks.output("D", D, shape, FLOAT32), checks.output("I", I, shape, INT64)
        plan = read_plan(params, shape[1])
        probes, max_codes = self._given_probes(len(x), Iq, Dq, plan)
        self._lock.reading(
            lambda: self._core._searcher.search(x, D, I, probes.shape[1], max_codes, plan.filter(), probes=probes)
        )
        return D, I

    def range_search_preassigned(
        self, x: np.ndarray, thresh: float, Iq: np.ndarray, Dq: np.ndarray | None, *, params: Any = None
    ) -> Matches:
        x, radius = checks.float32(checks.matrix("x", x, self._d)), checks.real("thresh", thresh)
        plan = read_plan(params, 1)
        probes, max_codes = self._given_probes(len(x), Iq, Dq, plan)
        matches = self._lock.reading(
            lambda: self._core._searcher.range_search(x, radius, probes.shape[1], max_codes, plan.filter(), probes)
        )
        return self._in_range_order(len(x), [matches])

    # faiss.contrib calls the three below with pointers, whose lengths only the caller can vouch for.

    def range_search_preassigned_c(
        self, n: int, x: Any, radius: float, keys: Any, coarse_dis: Any, result: Any
    ) -> None:
        queries = borrowed("x", x, n * self._d).reshape(n, self._d)
        probes = borrowed("keys", keys, n * self._nprobe).reshape(n, self._nprobe)
        fill_range_result(result, self.range_search_preassigned(queries, radius, probes, None))

    def add_core(self, n: int, x: Any, xids: Any, precomputed_idx: Any) -> None:
        """Adds vectors to the lists that the caller chose."""
        self._require_trained("add_core")
        self._require_writable("add_core")
        if not (n := checks.integer("n", n, 0)):
            return
        # First of all: contrib's add_preassigned lets go of a temporary array of ids before it calls this.
        ids = None if xids is None else checks.int64("xids", borrowed("xids", xids, n).copy())
        rows = self._rows(borrowed("x", x, n * self._d).reshape(n, self._d))
        lists = checks.int64("precomputed_idx", borrowed("precomputed_idx", precomputed_idx, n))
        for extreme in (lists.min(), lists.max()):
            checks.integer("a list number in precomputed_idx", extreme, 0, self._nlist - 1)
        self._lock.writing(self._core._add, rows, ids, lists.astype(np.int32))

    def reconstruct_from_offset(self, list_no: int, offset: int, recons: Any) -> None:
        records = self.invlists._records(list_no, offset)
        borrowed("recons", recons, self._d)[:] = self._core._trained("reconstruct").decode(records)[0]
