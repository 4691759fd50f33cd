import pytest

from dynsim.local.processes import free_port

PAIRS = ("pairs", "-")
LIKES = b"user,item\na,1\nb,1\nb,2\nc,1\nc,2\nc,3\n"


def test_a_flag_beats_a_variable_which_beats_the_file(dynsim, tmp_path):
    (tmp_path / "dynsim.toml").write_text(
        'threshold = 0.3\nstate-dir = "other commands use this"\n'
    )
    file, variable = {"DYNSIM_CONFIG": "dynsim.toml"}, {"DYNSIM_THRESHOLD": "0.5"}
    assert "3 pairs" in dynsim(*PAIRS, stdin=LIKES, env=file).stderr
    assert "2 pairs" in dynsim(*PAIRS, stdin=LIKES, env=file | variable).stderr
    assert "1 pair" in dynsim(*PAIRS, "--threshold", 0.6, stdin=LIKES, env=file | variable).stderr


def test_a_misspelt_setting_suggests_the_right_name(dynsim, tmp_path):
    (tmp_path / "dynsim.toml").write_text("sample_sise = 5\n")
    assert (
        "did you mean sample_size" in dynsim("status", "--config", "dynsim.toml", status=2).stderr
    )
    assert (
        "did you mean DYNSIM_APP_ID" in dynsim("status", env={"DYNSIM_APPID": "x"}, status=2).stderr
    )
    assert "--threshold" in dynsim(*PAIRS, "--treshold", 1, status=2).stderr
    nowhere = ("--bootstrap-servers", f"127.0.0.1:{free_port()}")
    done = dynsim("status", *nowhere, "-X", "sasl.pasword=hunter2", status=2)
    assert "did you mean sasl.password" in done.stderr
    assert "hunter2" not in done.stderr
    dynsim(*PAIRS, "--threshold", 1, stdin=LIKES, env={"DYNSIM_SERVICE_HOST": "set by Kubernetes"})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("-X", "enable.auto.commit=true"), "exactly-once"),
        (("-X", "isolation.level=read_uncommitted"), "exactly-once"),
        (("-X", "acks=1"), "exactly-once"),
        (("-X", "transactional.id=mine"), "--instance-id"),
        (("-X", "sasl.password", "hunter2"), "name=value"),
        (("-X", "sasl.password.file=absent"), "No such file"),
        (("--app-id", "two words"), "cannot name an app"),
        (("--pairs-topic", "dynsim.events"), "two jobs"),
        (("--level-capacity", "5"), "level_capacity"),
        (("--expire-after", "6 months"), "not a duration"),
        (("--proactive-threshold", "2"), "threshold"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_starts(dynsim, tmp_path, arguments, cause):
    nowhere = ("--bootstrap-servers", f"127.0.0.1:{free_port()}")
    done = dynsim("run", "--state-dir", "state", *nowhere, *arguments, status=2)
    assert cause in done.stderr
    assert "hunter2" not in done.stderr
    assert not (tmp_path / "state").exists()


def test_a_missing_file_and_a_missing_broker(dynsim):
    assert (
        "absent.csv: No such file"
        in dynsim("pairs", "absent.csv", "--threshold", 1, status=2).stderr
    )
    nowhere = ("--bootstrap-servers", f"127.0.0.1:{free_port()}")
    assert "cannot reach Kafka" in dynsim("status", *nowhere, status=1).stderr
