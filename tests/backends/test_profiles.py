import codecs
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qattn.backends.profiles import MAX_BYTES, Profile, find_profile, parse_profile, shipped_profiles

HEAD = 'version = 1\nbackend = "ibm_fez"\n'
TEXT = f"""{HEAD}description = "Übung"
[options]
shots = 2_000
max_seconds = 30
mitigate = false
[options.sampler_options.twirling]
enable_gates = true
[account]
name = "lab"
"""
OPTIONS = {"shots": 2000, "max_seconds": 30, "mitigate": False}
PROFILE = Profile(
    "ibm_fez", OPTIONS | {"sampler_options": {"twirling": {"enable_gates": True}}}, "lab", None, "Übung"
)


def test_shipped_profiles_are_found_by_name():
    backends = {name: find_profile(name).backend for name in shipped_profiles()}
    assert backends == {"heron": "fake_kingston", "ibm": "least_busy", "ideal": "aer"}
    assert find_profile("ibm").options["max_seconds"] == 60


@pytest.mark.parametrize("backend", ["aer", "fake_fez", "ibm_fez", "", None, object()])
def test_other_backends_are_not_profiles(backend):
    assert find_profile(backend) is None


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [(b"", name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")]
    + [(codecs.BOM_UTF16_BE, "utf-16-be")],
)
def test_files_as_editors_save_them(tmp_path, mark, encoding, newline):
    path = tmp_path / "mine.TOML"
    path.write_bytes(mark + TEXT.replace("\n", newline).encode(encoding))
    assert find_profile(path) == find_profile(str(path)) == PROFILE


def test_exact_shots():
    assert parse_profile(f'{HEAD}[options]\nshots = "exact"'.encode()).options == {"shots": None}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEAD}[options]\nshot = 5", "'shot' is unknown. Did you mean 'shots'"),
        (f"{HEAD}[options]\nmax-seconds = 5", "Did you mean 'max_seconds'"),
        (f"{HEAD}[option]\nshots = 5", "Did you mean 'options'"),
        (f"{HEAD}shots = 5", r"'shots' belongs under \[options\]"),
        (f"{HEAD}mitigation = true", r"Did you mean 'mitigate' under \[options\]"),
        (f"{HEAD}[account]\nzzz = 1", r"keys under \[account\] are: name, instance"),
        (f"{HEAD}[options]\nshots = 1.5", "shots must be a positive whole number.*not 1.5"),
        (f"{HEAD}[options]\nshots = true", "not True"),
        (f"{HEAD}[options]\nshots = 0", "not 0"),
        (f"{HEAD}[options]\nmax_seconds = nan", "max_seconds must be a positive number, not nan"),
        (f'{HEAD}[options]\nmitigate = "no"', "true or false, not 'no'"),
        (f"{HEAD}[options]\nshots = 5\nprecision = 0.1", "sets shots and precision"),
        (f"{HEAD}options = 3", "options must be a table"),
        ("version = 2\nanything = 1", "version 2.*Upgrade"),
        ('version = "1"', "version must be a positive whole number"),
        ('backend = "aer"', "no version"),
        ("version = 1", "no backend"),
        ("version = 1\nbackend = aer", "not valid TOML.*line 2"),
        pytest.param("a = " + "[" * 5000, "nested too deeply|not valid TOML", id="deep"),
        pytest.param("#" * (MAX_BYTES + 1), "larger than the limit", id="large"),
    ],
)
def test_faults_name_the_file_and_the_cure(tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=f"bad.toml.*{message}"):
        find_profile(path)


def test_a_legacy_code_page_is_refused_by_line():
    with pytest.raises(ValueError, match="line 3 is neither UTF-8"):
        parse_profile(TEXT.encode("cp1252"))


@pytest.mark.parametrize("line", ['token = "S3CRET"', '[account]\napi_key = "S3CRET"', 'account = "S3CRET"'])
def test_a_token_is_refused_and_not_repeated(line):
    with pytest.raises(ValueError, match="account") as caught:
        parse_profile((HEAD + line).encode())
    assert "S3CRET" not in str(caught.value)


def test_a_missing_file_lists_the_shipped_profiles(tmp_path):
    with pytest.raises(FileNotFoundError, match="heron, ibm, ideal"):
        find_profile(tmp_path / "none.toml")


@settings(max_examples=200)
@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.binary(max_size=4))
def test_damage_gives_a_profile_or_a_value_error(start, length, patch):
    content = TEXT.encode()
    with suppress(ValueError):
        profile = parse_profile(content[:start] + patch + content[start + length :])
        assert isinstance(profile.backend, str)
        assert profile.options.get("shots", 1) > 0


def test_a_shipped_profile_names_a_fake_that_is_installed(monkeypatch):
    monkeypatch.setattr("qattn.backends.profiles.fake_classes", lambda: {"fake_fez": None})
    monkeypatch.setattr("qattn.backends.profiles.example_chip", lambda: "fez")
    assert find_profile("heron").backend == "fake_fez"
