"""The tuned constants of `"auto"`. Benchmarks and tests pass other values as `tuning=`.

A "unit" is half the range of the ordinary results. A pair is a prior's mean and deviation.
"""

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
        ("spike", None),
        ("local", None),
        ("axes", None),
        ("global", None),
        ("local", 0.3),
    )
    longest_design: int = 8  # points; more tell less than the model's own choices would
    min_ei_in_output_sd: float = 1e-3  # a step that promises less is better spent elsewhere
    min_ei_in_noise_sd: float = 0.3  # the same, in the steps that test a confident fit
    min_local_ei: float = 1e-9  # units; below it the local search has converged
    restarts: int = 3  # ascents in a cell: one from each kind of start
    raw_samples: int = 192  # points in a cell from which those start
    iterations: int = 3  # of each ascent; more changed no answer
    listed_points: int = 2048  # a finite domain up to this size is scored whole, at an equal cost
    nearest_choices: int = 512  # of a longer list, those beside the incumbent that each step scores

    # The regions.
    worse_share: float = 0.5  # clearly worse results in the trust region, per parameter, beyond two
    axis_candidates: int = 96  # points
    one_axis_above: int = 32  # cells; then they share one axis, so that they touch few cells
    spike_candidates: int = 16  # points; few, since a fit made on another basin may be wrong here
    spike_memory: int = 256  # recent results, and as many older ones, among which spikes are sought
    spike_height: float = 0.1  # units above its neighbours and their noise
    basin_radius: float = 0.4  # of the distance between two random points

    # Constraints and several objectives.
    shortlist: int = 32  # results that stay in contention for one objective
    front_points: int = 256  # the same for several; gaps finer than that add little hypervolume
    most_contenders: int = 4096  # results that are predicted at once, after a long history
    corner_points: int = 24  # of the front around a step's anchor, whose corners it may aim at
    reference_margins: tuple[float, ...] = (0.1, 0.1, 1.0)  # of the front's ranges, in turn
    least_trade: float = 0.03  # of ranges; a smaller gain for a whole range lost sets no reference
    joint_iterations: int = (
        3  # of each ascent, and one for each outcome: it learns one edge in each
    )
    most_joint_iterations: int = 14
    joint_reach: float = 2.0  # trust regions, since results crowd along that edge
    search_margin: float = 1.5  # deviations inside the constraints, at which refining steps aim
    feasible_chance: float = 0.95  # that a recommended point needs

    # Large batches.
    longest_turn: int = 16  # points; up to here a batch is chosen one by one
    batch_turns: tuple[int, ...] = (9, 3, 0, 5)  # places in the cycle that a batch takes as steps
    batch_local_share: float = 0.5  # of its other points, in the trust region
    batch_random_share: float = 0.15  # of those outside it, drawn anywhere
    batch_axis_share: float = 0.3  # of those, with a parameter redrawn
    batch_anchors: int = 64  # good results, around which the rest lie
    batch_local_range: tuple[float, float] = (0.2, 3.0)  # of a contest's reach, in trust regions
    batch_cell_range: float = 0.05  # the least reach outside it, in lengthscales
    batch_rivals: int = 8  # points in each round of a contest
    batch_rounds: int = 2
    batch_temperature: float = 0.5  # of log EI, when a batch is sampled from a list

    # Repeats.
    probe_after: int = 18  # results before the first repeat of the best, so short runs pay for one
    probe_period: int = 5  # steps between chances of such a repeat
    quiet_repeats: float = 0.2  # units; repeats that differ by less show no place to be noisy

    # The warp.
    warp_quantiles: tuple[float, ...] = (0.6, 0.3, 0.1)  # of the depths: ever stronger compressions
    warp_evidence: float = 2.0  # the log likelihood that each step in strength must gain

    # Priors. Spreads are deviations of logs.
    lengthscale: float = 0.3  # ranges, times the root of the number of parameters
    category_reach: float = 2.2  # a change of category is like a step of 1 / this in a range
    lengthscale_spreads: tuple[float, float, float] = (0.8, 0.6, 0.25)  # all, a parameter, a column
    outputscale_spread: float = 1.5  # with more, a few results can all pass for noise
    noise_share: float = 0.02  # of the results' variance
    noise_spread: float = 3.5  # wide, since exact functions are as common as very noisy ones
    exact_noise_share: float = 1e-5  # what is left to rough detail, if the results are exact
    stated_noise_spread: float = 1.0  # around the typical stated sem
    bend: float = 0.45  # deviation of its parameter: most ranges need none, and a few a strong one

    # Noise: slopes of its log variance, and the part that grows with depth.
    noise_by_place: float = 7.0  # deviation of the change across the box
    noise_by_known_place: tuple[float, float] = (1.0, 0.15)  # the local model follows the global
    noise_by_large_sem: tuple[float, float] = (0.8, 0.4)  # believing a large sem costs little
    noise_by_small_sem: tuple[float, float] = (0.3, 0.4)  # believing a small one can cost the run
    noise_by_no_sem: tuple[float, float] = (0.0, 3.0)  # such results may be of another kind
    relative_noise: float = 0.01  # of the depth
    depth_from: float = 2.0  # noise deviations below the incumbent's level
    relative_noise_spread: float = 2.0
    most_relative_noise: float = 0.3  # near 1, poor results would pass for noise altogether

    # The global model.
    sample_rows: int = 128  # results on which the warp and the first lengthscales are chosen
    rebuild_growth: float = 1.15  # factor in results between calibrations, within the sample
    late_rebuild_growth: float = 1.6  # the same beyond it, where a rebuild costs more
    settled_after: int = 700  # results; then the warp stays, since a change touches every cell
    cold_below: int = 30  # results; so few may mislead a fit, and starting afresh is cheap
    fresh_starts_below: int = 100  # results; until then two fresh starts compete with the last fit
    cold_iterations: int = 10  # Newton steps
    warm_iterations: int = 6
    refit_growth: float = 0.1  # share by which a cell grows between fits
    refit_iterations: int = 4  # Newton steps; its parent's fit is close
    cells_fitted_at_once: int = 32  # the best that are due; the rest wait until they grow again
    drift_errors: float = 4.0  # standard errors of a trend in time that earn a warning
    least_drift: float = 0.2  # units; converging on fine detail looks like a smaller trend

    # The local model.
    local_rows: int = 192  # into which its results are pooled, so that its cost stays flat
    local_results: int = 16_384  # the most that it reads
    clear_of_noise: float = 5.0  # noise deviations, beyond which a result tells of the shape
    clear_results: tuple[int, int] = (8, 40)  # how many it needs: for each parameter, and besides
    local_extent: float = 5.0  # its prior's range, in deviations of its points
    local_growth: float = 1.15  # factor in results between rebuilds
    local_patience: int = 100  # results; the most between rebuilds, so that long runs still follow
    local_drift: float = 0.7  # share of its radius by which the incumbent may move before a rebuild
    local_min_growth: float = 1.04  # factor in results between checks of that, to bound its cost
    shear: float = 0.5  # deviation of each turn of its axes, in lengthscales, at one rebuild
    shear_evidence: float = 1.0  # the log likelihood that turned axes must gain, for each pair
    most_shears: int = 66  # pairs: those of 12 parameters

    # The recommendation and predictions.
    final_rows: int = 384  # of their local model; it is built seldom, so it can be larger
    detail_odds: float = 6.0  # that noise is partly detail, times parameters over results, up to 1
    widening: float = 1.25  # of the deviation, which takes the fitted hyperparameters as known
    prediction_widening: float = 1.4  # the same away from the results, where they matter more
    prediction_doubt: float = 3.0  # added to that, times parameters over results, up to 1
    stated_repeats: int = 8  # the most repeats that stated errors are worth, in telling detail
