import re
from pathlib import Path

import pytest
from commands import CONFIG, write, write_model

from jpos._io.cli.config import read_config
from jpos._io.cli.main import main
from jpos._io.cli.model import BUILT_IN, source_of


def model_of(config):
    with source_of(config.model, config.folder) as source:
        return source.build(config.parameters)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("configs/*.toml")), ids=lambda p: p.stem
)
def test_shipped_configs_name_a_model_with_known_values_or_a_field(path):
    model = model_of(read_config(path))
    assert model.exact or model.steady or model.sde.linear is not None


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    clean = read_config(Path(write(tmp_path)))
    assert (
        read_config(Path(write(tmp_path, CONFIG.replace("\n", newline), encoding))) == clean
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("num_steps", "num_stpes", "Did you mean `num_steps`?"),
        ("seed", "sead", "Did you mean `seed`?"),
        ("ornstein_uhlenbeck", "double-well", "Did you mean `double_well`?"),
        ("g = 0.4", "gamma = 0.4", "Unknown parameter `gamma`"),
        ("g = 0.4", 'g = "0.4"', "`g` must be a number"),
        ("256", "0", "`num_samples`"),
        ("t1 = 1", "t1 = -1", "`t1`"),
        ("t1 = 1", "", "needs `t1`"),
        ("t1 = 1", "t1 = 1\ntol = 1e-3", "cannot go with `tol`"),
        ("Moments(2)", "Moments", "`observables`"),
        ("[solver]", "[solver", "not valid TOML"),
        ("ornstein_uhlenbeck", "absent.py:model", "absent.py"),
        ("ornstein_uhlenbeck", "decay.py", '"file.py:name"'),
        ("g = 0.4", "g =\N{NO-BREAK SPACE}0.4", "U+00A0 (NO-BREAK SPACE)"),
        ("g = 0.4", "g = \N{MINUS SIGN}0.4", "U+2212 (MINUS SIGN)"),
        ("seed", "num_steps", "belongs in [solver]"),
        ("[solver]", "[sweep]\ng = 1\n[solver]", "a list of values"),
        ("[solver]", "[sweep]\nh = [1]\n[solver]", "Unknown parameter `h`"),
    ],
)
def test_a_bad_config_gets_one_line(tmp_path, capsys, old, new, message):
    assert main(["run", write(tmp_path, CONFIG.replace(old, new))]) == 1
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1


def test_set_overrides_keys(tmp_path):
    path = Path(write(tmp_path, CONFIG + "[sweep]\nb = [1, 2]"))
    overrides = ["solver.num_steps=4e2", "name=a b=c", "parameters.b = 3", "sweep.f=[1, 2]"]
    config = read_config(path, overrides)
    assert (config.solver["num_steps"], config.name) == (400, "a b=c")
    assert (config.parameters, config.sweep) == ({"g": 0.4, "b": 3}, {"f": [1, 2]})
    for assignment in ("seed", "=1", "seed.low=1"):
        with pytest.raises(ValueError, match="KEY=VALUE"):
            read_config(path, [assignment])


@pytest.mark.parametrize("model", [*BUILT_IN, "mine.py:model"])
def test_init_prints_a_config_whose_comments_are_valid_too(
    tmp_path, capsys, monkeypatch, model
):
    monkeypatch.chdir(tmp_path)
    write_model(tmp_path)
    assert main(["init", model]) == 0
    text = capsys.readouterr().out
    config = read_config(Path(write(tmp_path, text)))
    assert config.model == model
    assert config.parameters
    model_of(config)

    _, mark, text = text.partition("\nmodel =")
    text = re.sub(r"^# (?=\w+ = |\[)", "", mark + text, flags=re.M)
    sized = re.sub(r"^(r?tol|max_seconds|min_steps) .*", "", text, flags=re.M)
    assert read_config(Path(write(tmp_path, sized))).sweep
    accurate = re.sub(r"^(num_\w+|method) .*", "", text, flags=re.M)
    assert read_config(Path(write(tmp_path, accurate))).asks_for_accuracy
