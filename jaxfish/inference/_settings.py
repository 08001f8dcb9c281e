"""Every tuned number of the SMC sampler. ``scripts/ablate_smc.py`` measures what each is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Moves
    moves: int = 12  # in one stage of sampling
    acceptance: float = 0.3  # that warm-up tunes the steps to
    unguided_from: int = 7  # the first stage of sampling that moves under the prior
    unguided_every: int = 3  # stages
    unguided_step: float = 0.6

    # Warm-up
    kept: float = 0.5  # the effective share of particles that a stage's reweighting leaves
    refreshed: float = 0.4  # a stage ends when its scores correlate less with their start
    most_moves: int = 40  # or after so many
    most_stages: int = 300
    most_stalls: int = 6  # stages without progress on the constraints
    least_log_feasible: float = -35.0  # below this, the prior is taken to allow no solution
    # Stages at the posterior, under a guide that fits well and one that does not.
    least_refits: tuple[int, int] = (5, 30)
    refits_per_misfit: float = 3  # the variance of the log weights, which is near 1 in most fits
    drift_errors: float = 3.0  # standard errors, reckoned as if stages were independent
    harmless_drift: tuple[float, float] = (0.05, 0.25)  # in SDs: of a parameter, and of a density

    # The guide
    remembered: int = 6  # stages whose particles it is fitted to
    farthest: float = 4.0  # the linear prediction is held within this many SDs
    neighbours: int = 5  # steps on either side, toward whose coefficients a step's are drawn
    shrinkage: float = (
        1.2  # a coefficient is dropped unless its square is this many times its noise
    )
    skew_width: float = 2.0  # in SDs
    most_skew: float = 0.8
    skew_error: float = 1.6  # the standard error of a skew, over that of a mean
    # A driver that nearly repeats the prediction would get a huge opposite coefficient, which walls
    # off the tails, where the two are clipped apart.
    ridge: float = 0.1
    wider: float = 1.1  # the parameters' scale is widened, since too narrow a guide traps a chain
    extra_tail: float = 0.05  # keeps their tails heavier than the posterior's

    # When to stop
    least_stages: int = 5
    burn_in: float = 0.2  # of the stages of sampling
    most_r_hat: float = 1.01
    sd_error: float = 0.05  # the relative error sought for an SD, which a long tail inflates
    spare_budget: float = 0.15  # the share of the budget that more than the target is worth
    spare_ess: float = 1.25  # the multiple of the target that a third draw of each chain is worth
    kept_draws: int = 16_384
    evidence_stages: int = 6  # of fresh draws from each guide


SETTINGS = Settings()
