"""Test how configs are composed and overridden, and how mistakes in them are reported."""

import inspect
import math
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from meanfield_cli import InputError, Settings, __version__
from meanfield_cli.cli.config.catalogue import GROUPS, builtin_choices
from meanfield_cli.cli.config.overrides import parse_override
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.cli.config.preset import Preset
from meanfield_cli.cli.reproduce.tables import quoted

CHOICES = [
    (group, name) for group in GROUPS if group != "experiment" for name in builtin_choices(group)
]
MINE = "# @package _global_\n# caf\u00e9\nN: 7\nN_T: 9\n"
MINE += "problem:\n  _target_: meanfield_cli.problems.hjb.HJB\n  lam: 3\n"


def job(*words, **options):
    return make_plan(words, **options).jobs[0]


@pytest.mark.parametrize(("group", "name"), CHOICES)
def test_every_choice_composes_and_is_in_the_help(bare, group, name):
    assert job(f"{group}={name}", *["N=inf"] * (name == "grid")).choices[group] == name.replace(
        "auto", "dbdp"
    )
    assert f" {name:<19}{builtin_choices(group)[name]}" in bare.ok("--help").out


@pytest.mark.parametrize("name", builtin_choices("experiment"))
def test_every_preset_has_exactly_the_papers_cells(name):
    jobs = make_plan([f"experiment={name}", "seed=0"], multirun=True).jobs
    cells = [
        {f"{key}={value}" for key, value in job.varied.items() if key != "seed"} for job in jobs
    ]
    assert {frozenset(cell) for cell in cells} == {
        frozenset(label.split()) for label in quoted(name)
    }
    assert len(jobs) == len(quoted(name))
    repeats = make_plan([f"experiment={name}", *cells[0]], multirun=True).jobs
    assert len(repeats) == (1 if name.startswith(("fit", "toy")) else 10)


@pytest.mark.parametrize(
    ("group", "name"),
    [pair for pair in CHOICES if pair[0] not in ("problem", "variant", "tracking")],
)
def test_yaml_and_python_share_their_defaults(group, name):
    python = Settings(**{"scheme": "dbdp", group: name.replace("auto", "dbdp")})
    found = job(f"{group}={name}", *["N=inf"] * (name == "grid")).settings
    if module := python.net.module:
        # The YAML file of a plain module repeats the defaults of its class.
        defaults = {key: each.default for key, each in inspect.signature(module).parameters.items()}
        assert found.net.module.func is module
        assert found.net.module.keywords.items() <= defaults.items()
        found.net.module = module
    assert found == python


def test_yaml_and_python_share_each_problems_parameters():
    for name in builtin_choices("problem"):
        problem = job(f"problem={name}").problem
        assert name.startswith("fit") or problem == type(problem)()


def test_what_is_typed_wins_over_problem_and_preset():
    assert job("problem=mean_variance", "train=paper").settings.train.batch == 50
    assert job("train.batch=7", "problem=mean_variance", "train=paper").settings.train.batch == 7
    words = [
        "experiment=mean_variance",
        "N=12",
        "N_T=4",
        "seed=3",
        "activation=elu",
        "train.clouds=50",
    ]
    settings = job(*words).settings
    assert (settings.N_T, settings.seed, settings.activation, settings.train.clouds) == (
        4,
        3,
        "elu",
        50,
    )
    paper = job("experiment=systemic_relu", "train=paper", multirun=True).settings
    assert paper.train == Settings(train="paper").train


def test_an_overlay_for_a_pair_of_choices_needs_both():
    def clouds(*words):
        return job("experiment=toy", *words).settings.train.cloud_count(1000)

    assert (clouds("variant=dense3"), clouds("variant=deepderset")) == (100, 300)
    assert clouds("variant=dense3", "train=paper") == 200
    assert clouds("variant=dense3", "train.clouds=64") == 64


@pytest.mark.parametrize("word", ["N=1e3", "N=1_000", "N=1000.0", "+N=1000", "++N=1000"])
def test_ways_to_write_a_thousand(word):
    assert repr(job(word, "problem=hjb").config["N"]) == "1000"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("N=0", "N must be at least 1"),
        ("problem.N=5", "write N= without"),
        ("N=abc", "N must be a whole number"),
        ("N=2.5", "N must be a whole number"),
        ("N=1e9", "at most 1,000,000"),
        ("problem=hjb N=1e6 N_T=10000", "GB of memory"),
        ("N_T=1e6", "at most 10,000"),
        ("accuracy=0", "accuracy must be greater than 0"),
        ("accuracy=5", "accuracy is a relative error"),
        ("net.basis=splines", "needs scheme=semi_lagrangian"),
        ("problem=price_impact problem.impact=3", "problem.impact must be below"),
        ("seed=-1", "seed must be at least 0"),
        ("problem.sigma=-1", "problem.sigma must be greater than 0"),
        ("problem.sigma=nan", "finite"),
        ("problem.T=0", "problem.T must be greater"),
        ("problem.sigmaa=1", "Did you mean 'problem.sigma'"),
        ("sigma=1", "Did you mean 'problem.sigma'"),
        ("+n=1000", "Did you mean 'N'"),
        ("problem=Systemic", "Did you mean 'systemic'"),
        ("problem=nothing", "Choices: aiyagari, bank_run"),
        ("train.iteration=3", "Did you mean 'train.iterations'"),
        ("net.psi=abc", "net.psi must be a list"),
        ("N=1,000", "write N=1000"),
        ("-m N=1,000", "write N=1000"),
        ("N=10,100", "add -m"),
        ("experiment=toy", "add -m"),
        ("hydra/launcher=joblib", "add -m"),
        ("-m hydra/launcher=ray", "Choices: basic, joblib"),
        ("N=10,0 -m seed=0", "N must be at least 1, not 0 (in the job N=0)"),
        ("device=gpu", "Choices: auto, cpu, cuda"),
        ("device=cuda:99", "not available"),
        ("problem=toy explore=mixture", "mean-field"),
        ("problem=mean_variance activation=relu", "activation.z=tanh"),
        ("problem.initial=absent.csv", "absent.csv is not a file"),
        ("N=[1", "cannot read"),
        ("N=${nothing}", "nothing"),
        ("resum x", "mfsolve resume"),
        ("--nonsense", "unrecognized"),
        ("eval nowhere x.csv", "not a run folder"),
        ("table systemic", "Did you mean 'systemic_"),
        ("table toy", "mfsolve -m experiment=toy"),
        ("ui", "no store"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(bare, words, message):
    outcome = bare.run(*words.split())
    assert outcome.code != 0 and outcome.out == ""
    assert message in outcome.err and outcome.err.count("\n") == 1
    assert not list(bare.path.iterdir())


@pytest.mark.parametrize("word", ["--help", "N=0", "problem.sigma=-1", "N=1e9", "problem=x"])
def test_help_and_errors_need_neither_torch_nor_mlflow(word):
    code = "import sys; from meanfield_cli.cli.main import main; main(); print(sorted(sys.modules))"
    modules = subprocess.run(
        [sys.executable, "-c", code, word], capture_output=True, text=True
    ).stdout
    assert "'meanfield_cli'" in modules and "'torch'" not in modules and "'mlflow'" not in modules


def test_the_version_is_ours(bare):
    assert bare.ok("--version").out == f"mfsolve {__version__}\n"


@pytest.mark.parametrize("suffix", [".yaml", ".yml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_a_users_yaml_in_any_encoding(tmp_path, encoding, suffix):
    (tmp_path / "problem").mkdir()
    (tmp_path / f"problem/mine{suffix}").write_bytes(MINE.replace("\n", "\r\n").encode(encoding))
    mine = job("problem=mine", config_dirs=[tmp_path])
    assert (mine.problem.N, mine.settings.N_T, mine.problem.lam) == (7, 9, 3)


@pytest.mark.parametrize("spelling", ["inf", "Inf", "+INF", "infinity", ".inf", "'inf'"])
def test_infinity_in_a_yaml_is_a_number(tmp_path, spelling):
    target = "_target_: meanfield_cli.problems.aiyagari.Aiyagari"
    (tmp_path / "mine.yaml").write_text(f"{target}\nN: {spelling}\nT: {spelling}")
    (tmp_path / "whole.yaml").write_text(
        f"defaults: [{{problem: systemic}}]\nN: {spelling}\naccuracy: 1e-3\nname: inf"
    )
    mine = job("problem=mine", config_dirs=[tmp_path])
    assert mine.config["N"] == mine.config["problem"]["T"] == mine.problem.T == math.inf
    whole = job(preset=Preset.of_file(tmp_path, "whole"))
    assert (whole.problem.N, whole.settings.accuracy, whole.name) == (math.inf, 1e-3, "inf")


def test_a_value_that_is_not_unicode_is_refused(tmp_path):
    (tmp_path / "mine.yaml").write_bytes(f"{MINE}name: caf\u00e9".encode("cp1252"))
    with pytest.raises(InputError, match="line 8, has a character that is not UTF-8"):
        job("problem=mine", config_dirs=[tmp_path])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("systemic", MINE, "name of the built-in"),
        ("mine", "_target_: [", r"problem/mine\.yaml"),
        ("mine", MINE + "tuned: {fats: {}}", "Did you mean 'fast'"),
        ("mine", "lam: 1", "needs `_target_"),
        ("mine", "_target_: absent.Class", "No module named 'absent'"),
        ("mine", "_target_: os.system", "must be a subclass"),
    ],
)
def test_a_users_yaml_that_cannot_be_used(tmp_path, name, text, message):
    (tmp_path / "problem").mkdir()
    (tmp_path / f"problem/{name}.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        job(f"problem={name}", config_dirs=[tmp_path])


def test_the_slurm_preset_asks_for_a_gpu_and_requeues():
    launcher = make_plan(["hydra/launcher=slurm"], multirun=True).launcher
    assert launcher._target_.endswith("SlurmLauncher") and launcher.gpus_per_node == 1
    assert launcher.max_num_timeout > 0 and launcher.additional_parameters.requeue


@given(st.text(max_size=12), st.sampled_from(["N", "problem.sigma", "net.psi", ""]))
def test_any_word_is_parsed_or_explained(text, key):
    try:
        assert parse_override(f"{key}={text}", {}).key == key
    except InputError as error:
        assert str(error)
