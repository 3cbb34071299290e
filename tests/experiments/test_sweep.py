import numpy as np
import pytest
import yaml
from miniature import REPOSITORY, merged, shipped_config

from optsched import InputError, schedules
from optsched.config.load import load_config
from optsched.training.analysis.collect import is_paper_setup
from optsched.training.data.order import ExampleOrder
from optsched.training.jobs import budget
from optsched.training.runs.sweep import MODELS, PARTS, Experiment


def experiment(model="resnet", scale="paper", top=None, **changes):
    config = merged(shipped_config(), {"experiments": {scale: {model: changes}}, **(top or {})})
    return Experiment(load_config(config), scale, model)


def paths(experiment):
    return {run.path for run in experiment.runs}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", ["laptop", "paper"])
def test_every_shared_step_has_the_same_rate_in_both_runs(model, scale):
    shipped = experiment(model, scale, rates=[0.01], seeds=[0], evaluate_every=400)
    trunks = {run.relatives: run for run in shipped.runs if run.keep}
    for point, run in shipped.points.items():
        shared = run.branch_step if run == point else point.steps
        trunk = trunks[point.relatives]
        assert np.array_equal(point.schedule().lr[:shared], trunk.schedule().lr[:shared])
        assert not run.branch_step or run.branch_step in trunk.keep
    assert {point for part in PARTS for point in shipped.part(part)} == set(shipped.points)


def test_the_plan_counts_the_steps_saved():
    small = experiment(
        horizons=[100, 400], rates=[0.1], seeds=[0], widths=[], anneal_exponents=[0.5],
        evaluate_every=100,
    )  # fmt: skip
    (row,) = budget.plan([small]).itertuples()
    assert (row.points, row.runs) == (6, 5)
    assert (row.steps, row.steps_saved) == (400 + 500 + 10 + 20, 100 + 90 + 380)


@pytest.mark.parametrize(
    "changes", [{}, {"job_per": "run", "stack": 3}, {"job_per": "run", "stack": 1}]
)
def test_a_branch_waits_for_the_job_of_its_constant_run(changes):
    shipped = experiment(**changes)
    for job, runs in shipped.jobs.items():
        parents = [run for parent in shipped.parent_jobs(job) for run in shipped.jobs[parent]]
        expected = {(run.recipe, run.rate, "constant") for run in runs if run.family == "wsd"}
        assert {(p.recipe, p.rate, p.family) for p in parents} == expected


def test_the_papers_resnet_trains_all_its_rates_at_once_in_a_few_jobs():
    shipped = experiment()
    stacks = [stack for job in shipped.jobs for stack in shipped.stacks(job)]
    assert len(shipped.jobs) == 8 and sum(map(len, stacks)) == len(shipped.runs)
    assert all([run.rate for run in stack] == shipped.sweep.rates for stack in stacks)
    assert shipped.sweep.rates == pytest.approx(np.logspace(-2.5, -0.6, 8), rel=0.005)


def test_a_stream_is_named_and_needs_no_more_data_for_a_longer_run():
    laptop, longer = experiment(scale="laptop"), experiment(scale="laptop", horizons=[10**6])
    assert laptop.data == longer.data and "endless augmented stream" in laptop.data.label
    assert experiment(scale="laptop", stream_shift=None).data.label == "Fashion-MNIST"


def test_the_cosine_ends_at_its_floor():
    run = experiment("lm").part("annealed")[0]
    assert run.schedule().lr[-1] == pytest.approx(0.1 * run.rate, rel=1e-4)


def test_run_names_follow_what_changes_results_and_nothing_else():
    shipped = paths(experiment("lm"))
    elsewhere = {"c4_dir": "/data/c4", "use_cpu": True, "training_python": "python"}
    assert paths(experiment("lm", top=elsewhere, gpus=4, microbatch=2, job_per="sweep")) == shipped
    assert paths(experiment("lm", horizons=[6000, 9000, 12000, 24000, 48000])) > shipped
    for change in ({"batch": 120}, {"weight_decay": 0}, {"warmup": 9}, {"held_out": 7}):
        assert not paths(experiment("lm", **change)) & shipped
    for change in ({"weight_tying": True}, {"clip": None}):
        assert not paths(experiment("lm", **change)) & shipped
    assert paths(experiment("lm", gpus=1, stack=4, loss="training")) == shipped
    assert paths(experiment("lm", cosine_floor=0)) & shipped == {
        p for p in shipped if "/const" in p
    }


def test_other_text_gets_other_runs_and_settles_no_claim(tmp_path):
    (tmp_path / "a.txt").write_text("one")
    first = paths(experiment("lm", top={"text_dir": str(tmp_path)}))
    (tmp_path / "b.txt").write_text("two")
    second = experiment("lm", top={"text_dir": str(tmp_path)})
    assert not first & paths(second)
    assert is_paper_setup(experiment("lm")) and is_paper_setup(experiment("resnet"))
    assert not is_paper_setup(second) and not is_paper_setup(experiment("resnet", "laptop"))


def test_requests_follow_a_runs_size_and_grow_on_a_retry():
    lm = experiment("lm")
    runs = {(run.recipe.width, run.steps): run for run in lm.runs}
    sizes = [runs[key] for key in [(768, 6000), (1024, 6000), (768, 48000)]]
    seconds = [budget.training_seconds(lm, run) for run in sizes]
    assert 3600 < seconds[0] < seconds[1] < seconds[2] < 10 * 3600
    first, second = (budget.training_minutes(lm, seconds[0], attempt) for attempt in (1, 2))
    assert seconds[0] / 60 < first < second
    assert budget.training_minutes(lm, seconds[2], 3) == lm.config.cluster.max_minutes
    small, large = (run.recipe.parameters for run in sizes[:2])
    memory = [budget.training_megabytes(lm, *case) for case in [(small, 1), (large, 1), (large, 2)]]
    assert memory == sorted(set(memory))


def test_more_data_or_steps_never_reorder_the_first_examples():
    recipe = experiment(batch=7, shuffle_window=50).recipe(seed=3)
    short = ExampleOrder(recipe, schedules.constant(14, 0.1), available=100)
    long = ExampleOrder(recipe, schedules.constant(33, 0.1), available=231)
    assert short.indices(0, 14).tolist() == long.indices(0, 14).tolist()
    by_step = np.concatenate([long.indices(step, step + 1) for step in range(33)])
    assert sorted(by_step) == list(range(231)) != by_step.tolist()


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        ("resnet", {"rates": [0.1, 0.1]}, "rates: a value is listed twice"),
        ("resnet", {"horizons": []}, "horizons"),
        ("resnet", {"gpus": 2}, "gpus"),
        ("resnet", {"rate": [0.1]}, "rate is not a known key"),
        ("resnet", {"stream_shift": 2}, "CIFAR-5M is trained on in one pass"),
        ("resnet", {"stem_stride": 3}, "multiple of 4 × stem_stride"),
        ("resnet", {"loss": "test"}, "'held_out' or 'training'"),
        ("lm", {"stack": 2}, "a stack trains on one GPU, not 3"),
        ("lm", {"cosine_floor": 1}, "cosine_floor"),
        ("lm", {"batch": 100}, "100 does not divide among 3 GPUs"),
        ("lm", {"widths": [100]}, "no multiple of head_width"),
        ("lm", {"warmup": 6000}, "fills the horizon"),
    ],
)
def test_bad_settings_are_named(model, change, message):
    with pytest.raises(InputError, match=message):
        experiment(model, **change)


@pytest.mark.parametrize("name", ["theory", "training"])
def test_conda_gets_the_same_pins_as_pip(name):
    lines = (REPOSITORY / f"envs/{name}.txt").read_text().splitlines()
    conda = yaml.safe_load((REPOSITORY / f"envs/{name}.yaml").read_text())
    assert conda["dependencies"][-1]["pip"] == [line for line in lines if not line.startswith("#")]
