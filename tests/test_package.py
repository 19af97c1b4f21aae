import shutil
import subprocess
import sys
import zipfile

from fedsparse import __version__
from support import ROOT


def test_the_wheel_is_whole_and_claims_one_name(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "fedsparse-demo*")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name.split("/")[0] for name in names} == {
        "fedsparse",
        f"fedsparse-{__version__}.dist-info",
    }
    for folder in ("fedsparse", "clients", "server", "attacks"):
        for path in (path for path in (source / folder).rglob("*") if path.is_file()):
            place = path.relative_to(source).as_posix()
            assert (place if folder == "fedsparse" else f"fedsparse/{place}") in names
    assert any(name.endswith("/LICENSE") for name in names)


def test_a_users_own_server_module_does_not_get_in_the_way(processes, files, tmp_path):
    for name in ("server", "clients", "attacks"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module was imported')")
    assert __version__ in processes.start("--version").ends(0)
    assert "converged" in processes.start(
        "run", *files, "--out", "out", "--algorithm", "gram"
    ).ends(0)
