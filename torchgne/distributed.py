"""`solve`, sharded over the ranks of `torch.distributed`."""

import datetime
import math
import os
import re
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ._certify.verdict import Verdict
from ._core.eager import eager
from ._core.tensors import AGREEMENT_POWER, WIDE, check_positive, finite_or_zero
from ._driver.request import Options, Request, make_request
from ._driver.solution import report
from ._driver.storage import PathLike
from ._solve._monitor import Monitor
from ._solve._solve import find_verdict, fulfil
from .games import PseudoGame
from .training import Solution
from .training._log import RunLog

__all__ = ["solve"]

# How the back ends word a silent or dead peer. They raise the same class for faults of their own.
_LOST = re.compile("timed out|timeout|connection (closed|reset)|broken pipe|remote process exited", re.IGNORECASE)


@eager
def solve(
    game: PseudoGame,
    x0: Any = None,
    *,
    log_dir: PathLike | None = None,
    strict: bool = False,
    timeout: float = 600.0,
    group: Any = None,
    **options: Any,
) -> Solution:
    """Shards the instances, or the starts, over the ranks, and returns the whole `Solution` on each.

    Every rank calls it with the same game and arguments. Under `torchrun` it joins the default process
    group itself, with gloo, and on GPUs with NCCL beside it. In a lone process it is `torchgne.solve`.

    Args:
        x0, strict: as for `torchgne.solve`.
        log_dir: only rank 0 logs. The curves follow its shard, and the last point covers all.
        timeout: the seconds to wait for the other ranks once this one is done. A rank that died or raised
            gives a `RuntimeError` on all the others. In a group that has only NCCL, torch ends the process instead.
        group: a process group; by default all ranks.
        options: `tol`, `max_steps`, `starts`, `weights`, `solver`, `restarts`, `seed`, `time_limit`, `local`
            and `memory_budget` (per rank), as for `torchgne.solve`.
    """
    wait = datetime.timedelta(seconds=check_positive(timeout, "timeout"))
    request = make_request(game, Options(x0, **options))
    if not dist.is_initialized() and "WORLD_SIZE" in os.environ:
        dist.init_process_group("cpu:gloo,cuda:nccl" if game.device.type == "cuda" else "gloo", timeout=wait)
    ranks = _Ranks(group, wait)
    monitor = Monitor(RunLog(log_dir if ranks.rank == 0 else None, None), [], False, math.prod(request.batch))
    solution = fulfil(request, monitor, lambda: _solve_shards(request, ranks, monitor))
    if strict or ranks.rank == 0:
        report(solution, strict)
    return solution


class _Ranks:
    # The last exchange outlives the call. If gloo's thread frees it, torch 2.6 deadlocks in `destroy_process_group`.
    _latest: Any = None

    def __init__(self, group: Any, wait: datetime.timedelta) -> None:
        self._group, self._wait = group, wait
        joined = dist.is_initialized()
        self.rank, self.count = (dist.get_rank(group), dist.get_world_size(group)) if joined else (0, 1)
        if self.rank < 0:
            raise ValueError("group does not hold this rank: call solve only on the ranks that are in it")
        # On a timeout gloo raises an error, while NCCL's watchdog ends the process. So the host carries what it can.
        self._by_host = joined and "cpu:" in dist.get_backend_config(group)

    def gather(self, own: Tensor) -> Tensor:
        """Every rank's tensor, on a new first axis."""
        if self.count == 1:
            return own.unsqueeze(0)
        sent = (own.cpu() if self._by_host else own).contiguous()
        each = [torch.empty_like(sent) for _ in range(self.count)]
        try:
            work = _Ranks._latest = dist.all_gather(each, sent, self._group, async_op=True)
            work.wait(self._wait)
        except RuntimeError as error:
            if not (isinstance(error, dist.DistNetworkError) or _LOST.search(str(error))):
                raise
            raise RuntimeError(
                f"rank {self.rank} lost the other ranks: one has died, or did not answer within "
                f"timeout={self._wait.total_seconds():g} seconds"
            ) from error
        return torch.stack(each).to(own.device)


def _require_same_request(request: Request, ranks: _Ranks) -> None:
    game = request.game
    probe = game.probes(1)[0]
    values = (game.payoffs.values(probe), game.constraints(game.dtype).values(probe))
    sums = [float(finite_or_zero(part.to(WIDE)).abs().sum()) for part in values]
    marks = ranks.gather(probe.new_tensor([math.prod(request.batch), sum(game.dims), *sums], dtype=WIDE))
    if not torch.equal(marks[:, :2], marks[:1, :2].expand(ranks.count, 2)) or not torch.allclose(
        marks, marks[0], rtol=torch.finfo(game.dtype).eps ** AGREEMENT_POWER, atol=0
    ):
        raise ValueError("game differs between ranks: build it from the same data, with a fixed seed, on each")


def _solve_shards(request: Request, ranks: _Ranks, monitor: Monitor) -> Verdict:
    _require_same_request(request, ranks)
    everything = torch.arange(math.prod(request.batch), device=request.game.device)
    shards = everything.tensor_split(ranks.count)
    # A rank with no instance of its own repeats the first, to learn the shapes of the result.
    own = shards[ranks.rank] if len(shards[ranks.rank]) else everything[:1]
    try:
        verdict = find_verdict(request, monitor, own)
    except Exception:
        ranks.gather(everything.new_ones(1))
        raise
    failed = ranks.gather(everything.new_zeros(1)).nonzero()[:, 0].tolist()
    if failed:
        raise RuntimeError(f"rank {failed[0]} raised an error while solving its shard; its own output has it")

    def gather(field: Tensor) -> Tensor:
        padded = field.new_zeros((len(shards[0]), *field.shape[1:]), dtype=WIDE)
        padded[: len(field)] = field
        each = ranks.gather(padded) if padded.numel() else padded.expand(ranks.count, *padded.shape)
        return torch.cat([part[: len(shard)] for part, shard in zip(each, shards)]).to(field.dtype)

    return verdict.map(gather)
