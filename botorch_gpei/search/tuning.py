"""The tuned constants of `"auto"`. Benchmarks and tests pass other values as `tuning=`."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The policy.
    # (region, omega) for each step in turn, where None is the algorithm's own omega.
    cycle: tuple[tuple[str, float | None], ...] = (
        ("global", None),
        ("local", None),
        ("axes", None),
        ("local", 1.0),
        ("global_above_noise", None),
        ("global_above_noise", None),
        ("local", None),
        ("axes", None),
        ("global", None),
        ("local", 0.3),
    )
    longest_design: int = 64  # points; more tell less than the model's own choices would
    min_ei_in_output_sd: float = 1e-3  # a step that promises less is better spent elsewhere
    min_ei_in_noise_sd: float = 0.3  # the same, in the steps that test a confident fit
    min_local_ei: float = 1e-9  # in ranges of the results; below it the local search has converged
    restarts: int = 3  # ascents in a cell: one from each kind of start
    raw_samples: int = 192  # points in a cell from which those start
    iterations: int = 3  # of each ascent; more changed no answer

    # The regions.
    axis_candidates: int = 96  # points
    spike_candidates: int = 16  # points; few, since a fit made on another basin may be wrong here
    spike_memory: int = 256  # recent results, and as many older ones, among which spikes are sought
    spike_height: float = 0.1  # in half ranges of the results, above its neighbours and their noise
    basin_radius: float = 0.4  # of the distance between two random points

    # The warp.
    warp_quantiles: tuple[float, ...] = (0.6, 0.3, 0.1)  # of the depths: ever stronger compressions
    warp_evidence: float = 2.0  # the log likelihood that each step in strength must gain

    # The global model.
    sample_rows: int = 128  # results on which the warp and the first lengthscales are chosen
    rebuild_growth: float = 1.3  # factor in results between choices of the warp, within the sample
    late_rebuild_growth: float = 1.6  # the same beyond it, where a rebuild costs more
    settled_after: int = 700  # results; then the warp stays, since a change touches every cell
    refit_growth: float = 0.1  # share by which a cell grows between fits
    refit_iterations: int = 4  # Newton steps; a warm start needs no more
    cells_fitted_at_once: int = 256  # the best of a new cover; the rest wait until they grow

    # The local model.
    local_rows: int = 192  # into which its results are pooled, so that its cost stays flat
    local_results: int = 16_384  # the most that it reads
    clear_of_noise: float = 5.0  # noise deviations, beyond which a result tells of the shape
    local_growth: float = 1.15  # factor in results between rebuilds
    local_patience: int = 100  # results; the most between rebuilds, so that long runs still follow
    local_drift: float = 0.7  # share of its radius by which the leader may move before a rebuild
    local_min_growth: float = 1.04  # factor in results before such a rebuild, to bound its cost

    rq: bool = False

    # The recommendation.
    final_rows: int = 384  # of its local model; it is built seldom, so it can be larger
    caution: float = 0.5  # posterior deviations taken off each mean before the best is picked
    widening: float = 1.25  # of the deviation, which takes the fitted hyperparameters as known
    exact_noise: float = 0.1  # of the local model's noise; a leader with less is free of noise
