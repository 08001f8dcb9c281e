"""The chains and searches that share one compiled gradient, on densities with known answers."""

import threading
from dataclasses import dataclass
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from scipy import stats

from jaxfish._runtime import meeting
from jaxfish._runtime.engine import Engine
from jaxfish._workflows.contract import Draw
from jaxfish._workflows.fit import chains, gradient, seats
from jaxfish._workflows.fit.mode_search import Peak
from jaxfish._workflows.fit.programs import Programs
from jaxfish._workflows.fit.target import Target
from jaxfish.inference import _bends, _expansion, _fan, _skew, _steered
from jaxfish.inference._ascent import Memory, Point
from jaxfish.inference._chart import Chart
from jaxfish.inference._diagnostics import autocorrelation_ess
from jaxfish.inference._metric import Frame

SIZE, SHAPE, LOWEST = 24, 1.5, -0.5
MIXING = np.random.default_rng(0).normal(size=(SIZE - 2, SIZE - 2)) + 4 * np.eye(SIZE - 2)
LAWS = stats.loggamma(SHAPE), stats.truncnorm(LOWEST, np.inf)


@dataclass(frozen=True)
class Known:
    """The log of a gamma, a normal with a hard limit, and correlated normals that a mean shifts."""

    is_large = False

    def at_position(self, mean, x):
        rest = np.linalg.inv(MIXING) @ x[2:] - mean * np.eye(SIZE - 2)[0]
        numpyro.factor("all", SHAPE * x[0] - jnp.exp(x[0]) - (x[1] ** 2 + rest @ rest) / 2)
        # So slight a violation leaves the test of a trajectory's end to keep the limit.
        return Draw(None, x, {}, violation=1e-4 * jnp.maximum(LOWEST - x[1], 0))


def target_with(mean):
    return Target(np.float64(mean), np.zeros(SIZE), np.eye(SIZE), np.zeros(SIZE), 1.0)


def warmed_up(smoothed=None, count=4):
    model = SimpleNamespace(form=Known(), smoothed=lambda _: smoothed)
    programs = Programs(Engine(seed=1), model)
    target = programs.whitened(programs.whitened(target_with(0))[0])[0]
    peak = Peak(target, Point(np.zeros((1, SIZE)), np.zeros(1), None), True, np.zeros(1))
    own = chains.Chains(programs, peak, count)
    own.warm_up()
    return own


def assert_draws_from_the_density(own, windows=8, length=250):
    windows = [own.sample(length) for _ in range(windows)]
    x = np.concatenate([chart.outward(window.position) for window, chart in windows]).swapaxes(0, 1)
    assert x[..., 1].min() >= LOWEST
    unit = (x[..., 2:] @ np.linalg.inv(MIXING).T).transpose(2, 0, 1)
    for law, draws in zip((*LAWS, *[stats.norm()] * len(unit)), (*x.T[:2].mT, *unit), strict=True):
        for share in (0.05, 0.5, 0.95):
            below = 1.0 * (draws < law.ppf(share))
            size = autocorrelation_ess(below)
            assert size > 400 and abs(below.mean() - share) < 4.5 * np.sqrt(
                share * (1 - share) / size
            )


@pytest.mark.parametrize("sluggish", [False, True])
def test_chains_draw_from_a_skewed_density_with_a_hard_limit(sluggish):
    own = warmed_up()
    own.tuning = own.tuning._replace(sluggish=sluggish)
    assert_draws_from_the_density(own)


def test_steps_that_are_far_too_long_leave_the_draws_exact():
    own = warmed_up()
    own.tuning = own.tuning._replace(step=1.0, acceptance=0.3, sluggish=True)
    assert_draws_from_the_density(own, windows=16)


def test_a_density_that_only_steers_leaves_the_draws_exact(monkeypatch):
    assert warmed_up(smoothed=np.float64(5))._smoothed is None  # one so far off is given up
    monkeypatch.setattr(chains, "_LEAST_MOVING", 0)  # as the hard limit turns many back too
    own = warmed_up(smoothed=np.float64(0.5))
    assert own._smoothed is not None
    assert_draws_from_the_density(own, windows=4)


def test_a_gpus_queue_of_single_steps_draws_from_it_too(monkeypatch):
    monkeypatch.setattr(Engine, "on_cpu", False)
    monkeypatch.setattr(meeting, "MOST_PRESENT", 4)
    assert_draws_from_the_density(warmed_up(count=32), windows=2, length=120)


def test_divergences_shorten_the_steps_that_follow():
    own = warmed_up()
    own.tuning = own.tuning._replace(step=9.0, trajectory=90.0, sluggish=True, acceptance=0.0)
    assert own.sample(100)[0].divergent.mean() > 0.01
    assert own.tuning.step < 9 and own.tuning.acceptance > 0.3


@dataclass(frozen=True)
class Funnel:
    """The first coordinate is standard normal, and is the log of the second's SD."""

    is_large = False

    def at_position(self, _, x):
        numpyro.factor("all", -(x[0] ** 2 + (x[1] / jnp.exp(x[0])) ** 2) / 2 - x[0])
        return Draw(None, x, {})


def test_finer_steps_reach_a_funnels_neck_in_its_true_share(monkeypatch):
    target = Target(np.float64(0), np.zeros(2), np.eye(2), np.zeros(2), 1.0)
    own = gradient.Gradient(Engine(), Funnel(), target, 64)
    dynamics, tuning = _steered.Dynamics(own.follow, own.at), _steered.Tuning(0.6, 2.2, 0.8)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((64, 2))
    x[:, 1] *= np.exp(x[:, 0])  # exact draws, so that the chains' means are independent and fair
    window = _steered.window(rng, dynamics, x, tuning, 3000, 0.0)[0]
    for share in (0.02, 0.1, 0.3, 0.9):
        means = np.mean(window.position[..., 0] < stats.norm.ppf(share), 0)
        assert abs(means.mean() - share) < 4.5 * stats.sem(means) < 0.3 * share
    monkeypatch.setattr(_steered, "_FINER", [1])
    coarse = _steered.window(rng, dynamics, x, tuning, 1000, 0.0)[0]
    assert window.divergent.mean() < coarse.divergent.mean() / 3


@pytest.fixture
def batches(monkeypatch):
    """On what passes for a GPU of four seats: how many tasks each call of a program serves."""
    sizes, batch = [], seats._batch
    monkeypatch.setattr(Engine, "on_cpu", False)
    monkeypatch.setattr(meeting, "MOST_PRESENT", 4)
    monkeypatch.setattr(seats, "_batch", lambda f, each: sizes.append(len(each)) or batch(f, each))
    return sizes


def test_tasks_on_a_gpu_climb_their_own_targets_in_one_batch(batches):
    programs, means = Programs(Engine(), SimpleNamespace(form=Known())), np.arange(-2.0, 5)

    def summit(mean):
        target = target_with(mean)._replace(center=np.full(SIZE, mean / 9))
        if mean > 0:  # these fall behind, and the others wait
            target = programs.whitened(target)[0]
        return target.position(programs.ascend(target, np.zeros((1, SIZE)), 900, 1e-6).position[0])

    ends = np.array(programs.engine.together(summit, means))
    np.testing.assert_allclose(ends[:, 2:], means[:, None] * MIXING[:, 0], atol=1e-4)
    np.testing.assert_allclose(ends[:, 0], np.log(SHAPE), atol=1e-6)
    assert batches == [1, 4, 3, 3]


def test_chains_in_one_batch_go_where_each_would_alone(batches):
    engine = Engine()

    def run(number):
        target = target_with(number)._replace(frame=np.eye(SIZE) / (1 + number))
        own = seats.Seated(engine, Known(), target, 8)
        dynamics, tuning = _steered.Dynamics(own.follow, own.at), _steered.Tuning(0.8, 2.2, 0.8)
        rng, x = np.random.default_rng(number), np.zeros((8, SIZE))
        return _steered.window(rng, dynamics, x, tuning, 20 + 10 * number, 0.0)[0].position

    joint = engine.together(run, range(3))
    assert batches[:2] == [3, 3]
    for number, own in enumerate(joint):
        assert np.ptp(own, 0).min() > 0
        np.testing.assert_allclose(own, run(number), atol=1e-9)


@pytest.mark.parametrize("where", ["task", "batch"])
def test_a_fault_ends_every_task_of_a_meeting(batches, where):
    def serve(each):
        return [1 / (where != "batch")] * len(each)

    def task(number):
        while number or where == "batch":
            meeting.jointly(serve, None, None, 0)
        return 1 / number

    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        Engine().together(task, range(9))
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()


def test_the_compact_memory_gives_optaxs_direction(x64):
    rng, theirs = np.random.default_rng(0), optax.scale_by_lbfgs(3)
    points = rng.normal(size=(7, SIZE - 2))
    slopes = points @ MIXING @ MIXING.T + 0.1 * points**3
    memory, state = (
        Memory.blank(points[0], 3),
        theirs.update(slopes[0], theirs.init(points[0]), points[0])[1],
    )
    for k in range(1, 7):
        memory = memory.after(points[k] - points[k - 1], slopes[k] - slopes[k - 1])
        expected, state = theirs.update(slopes[k], state, points[k])
        np.testing.assert_allclose(memory.direction(slopes[k]), expected, rtol=1e-9)


def test_an_expansion_on_the_host_is_the_compiled_one(x64):
    def density(x):
        return jnp.sum(2 * x - jnp.exp(x)) - jnp.sum(jnp.diff(x) ** 2)

    traced, outer = _expansion.Density.traced(density, 2), np.array([0])
    on_host = _expansion.Density(*(lambda *x, f=f: jax.device_get(f(*x)) for f in traced))
    start = np.array([0.3]), _expansion.first_expansion(np.ones(5), np.eye(5), outer)
    ours = _expansion.expanded(on_host, outer, *start)
    assert not any(isinstance(x, jax.Array) for x in jax.tree.leaves(ours))
    theirs = jax.jit(lambda *x: _expansion.expanded(traced, outer, *x))(*start)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-7), ours, theirs)


def test_only_a_skewed_coordinate_that_nothing_follows_is_bent():
    rng = np.random.default_rng(0)
    free, leader = np.log(rng.gamma(SHAPE, size=(2, 1400)))
    error, plain = rng.normal(size=(2, 1400))
    x = np.c_[free, leader, leader + 0.02 * error, plain]
    slopes = np.c_[
        SHAPE - np.exp(free), SHAPE - np.exp(leader) + error / 0.02, -error / 0.02, -plain
    ]
    skew = _skew.fitted(x, slopes, np.linalg.cholesky(np.cov(x.T)))
    assert skew.strength[0] < 0 and not skew.strength[1:].any()
    assert abs(stats.skew(skew.inward(x)[:, 0])) < abs(stats.skew(free)) / 3


def test_a_fan_straightens_a_midpoint_that_follows_its_width():
    """The data tell (midpoint - 3) / width, and the width's log is 0.7 times a standard normal."""
    rng = np.random.default_rng(0)
    error, score, *plain = rng.normal(size=(4, 1400))
    width = np.exp(0.7 * score)
    x = np.c_[3 + (0.4 + 0.2 * error) * width, score, *plain]
    by_score = 0.7 * (error * (2 + error) - 1) - score
    slopes = np.c_[-error / (0.2 * width), by_score, *-np.array(plain)]
    chart = Chart(Frame(x.mean(0), np.diag(x.std(0)), np.ones(0)), _bends.Bends.none(4))

    def divergence(chart):
        return np.mean(np.sum(np.add(*chart.restated(x, slopes)) ** 2, 1))

    straight = bent = chart
    for _ in range(3):
        straight = straight.learned(*straight.restated(x, slopes), False)
        bent = bent.learned(*bent.restated(x, slopes), True)
    rate, pivot, _ = bent.bends.fan
    assert 0.55 < rate[0] < 0.85 and abs(pivot[0] - 3) < 0.1 and not rate[1:].any()
    assert divergence(bent) < divergence(straight) / 10


def test_a_chart_restates_gradients_by_the_chain_rule_and_its_jacobian(x64):
    rng = np.random.default_rng(0)
    frame = Frame(rng.normal(size=4), rng.normal(size=(3, 3)), np.array([2.0]))
    skew = _skew.Skew(np.array([0.7, -0.4, 0, 0]), rng.normal(size=4), np.full(4, 0.5))
    fan = _fan.Fan(np.array([0.3, 0, 0.2, 0]), *rng.normal(size=(2, 4)))
    chart = Chart(frame, _bends.Bends(skew, fan))

    def density(x):
        def position(x):
            return chart.bends.outward(frame.outward(x))[0]

        return jnp.sum(jnp.sin(position(x))) + jnp.linalg.slogdet(jax.jacobian(position)(x))[1]

    x = rng.normal(size=(5, 4))
    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(density)))(x))
    positions, plain = chart.plain(x, slopes)
    np.testing.assert_allclose(plain, np.cos(positions), atol=1e-10)
    np.testing.assert_allclose(chart.restated(positions, plain), (x, slopes), atol=1e-10)
    inner = frame.outward(x[0])
    whole = jax.jacobian(lambda y: chart.bends.outward(y)[0])(inner)
    np.testing.assert_allclose(chart.bends.jacobian(positions[0], 4), whole, atol=1e-10)
    np.testing.assert_allclose(chart.bends.outward(inner)[1].prod(), np.linalg.det(whole))
