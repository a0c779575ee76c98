"""`cdjax sweep` on a tiny experiment, and `cdjax table` on runs whose scores are written by hand."""

import collections
import contextlib
import csv
import json
import os
import re
import shutil
import signal
import statistics

import pytest

from cdjax.main import main
from cdjax.training.log import Log
from cdjax.training.loop import Loop
from tests.support import (
    REPOSITORY,
    TINY_CONFIG,
    run_cdjax,
    start_cdjax,
    start_scheduler,
    wait_until,
    write_pairs,
)

EXPERIMENT = """
title = "Tiny & true"
config = '{config}'
shares = [0.5]
seeds = [0, 1]
source = "a paper"
keys = {{ train.steps = 4, eval.every = 4, method.name = "supervised" }}

[data]
drawn = {{ keys.data.root = '{root}' }}

[rows]
broken = {{ keys.model.pretrained = "nowhere.pth" }}
plain_50 = {{ published.drawn.iou = [40.0] }}
theirs = {{ quoted = true, published.drawn.iou = [61.5] }}
"""


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    """Its data has no splits, so they are drawn."""
    folder = tmp_path_factory.mktemp("experiment")
    text = EXPERIMENT.format(config=TINY_CONFIG, root=write_pairs(folder / "data", range(12)))
    (folder / "tiny.toml").write_text(text)
    return folder / "tiny.toml"


@pytest.fixture(scope="module")
def swept(experiment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    assert main(["sweep", str(experiment), f"--workdir={folder}"]) == 1
    return folder


def table(capsys, *arguments):
    capsys.readouterr()
    assert main(["table", *map(str, arguments)]) == 0
    return capsys.readouterr().out


def scored(folder, *ious):
    for seed, iou in enumerate(ious):
        edit(
            folder / f"drawn/plain_50/50/seed{seed}/results.json",
            lambda each, iou=iou: each["test"].update(iou=iou),
        )
    return folder


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.long
def test_a_sweep_that_is_stopped_and_sharded_gives_the_table_of_an_unbroken_one(
    experiment, swept, tmp_path, capsys, monkeypatch
):
    command, write = ["sweep", str(experiment), f"--workdir={tmp_path}", "--row=plain_50"], Log.write
    with monkeypatch.context() as patch:
        patch.setattr(
            Log,
            "write",
            lambda *given: (write(*given), given[1] == 1 and os.kill(os.getpid(), signal.SIGTERM)),
        )
        assert main(command) == 128 + signal.SIGTERM
    assert main([*command, "--shard=1/2"]) == 0
    assert "| 1 of 2 |" in table(capsys, tmp_path)
    assert main(command) == 0
    progress = capsys.readouterr().err
    assert "Resuming from step 3." in progress  # Step 1 is logged once step 2 is under way.
    assert "seed1 has already finished" in progress
    assert table(capsys, tmp_path) == table(capsys, swept)


@pytest.mark.long
def test_a_killed_worker_loses_no_finished_cell(experiment, swept, tmp_path, capsys):
    runs = tmp_path / "runs"
    first, second = (runs / f"drawn/plain_50/50/seed{seed}" for seed in (0, 1))
    with contextlib.ExitStack() as stack:
        address, start_worker = start_scheduler(stack, tmp_path)
        worker = start_worker()
        process = start_cdjax(
            "sweep", experiment, f"--workdir={runs}", f"--scheduler={address}", "--row=plain_50"
        )
        stack.callback(process.kill)
        wait_until(lambda: all((cell / "config.json").exists() for cell in (first, second)))
        worker.kill()
        (finished,) = runs.glob("*/*/*/*/results.json")
        written = finished.stat().st_mtime_ns
        start_worker()
        process.communicate(timeout=200)
    assert (process.returncode, finished.stat().st_mtime_ns) == (0, written)
    assert table(capsys, runs) == table(capsys, swept)


@pytest.mark.long
def test_local_workers_name_the_cell_that_fails_and_may_start_data_workers(experiment, tmp_path):
    flags = "--workers=1", "--seed=0", "--config.data.workers=1"
    _, errors = run_cdjax("sweep", experiment, f"--workdir={tmp_path}", *flags, status=1)
    assert "1 of 2 cells failed.\ndrawn/broken/50/seed0: " in errors
    assert (tmp_path / "drawn/plain_50/50/seed0/results.json").exists()


def test_a_cell_that_two_tables_share_is_trained_once(experiment, swept, tmp_path, capsys, monkeypatch):
    shutil.copytree(swept, tmp_path / "tiny_sweep")
    other = tmp_path / "other.toml"
    other.write_text(experiment.read_text().replace("Tiny & true", "Other").replace("plain_50", "same"))
    command = ["sweep", str(other), str(experiment), f"--workdir={tmp_path}", "--row=plain_50", "--row=same"]
    assert main([*command, "--dry-run"]) == 0
    assert "shared   other_sweep/drawn/same/50/seed1" in capsys.readouterr().out
    monkeypatch.setattr(Loop, "run", None)
    assert main(command) == 0
    ours, theirs = (table(capsys, tmp_path / f"{name}_sweep") for name in ("other", "tiny"))
    assert re.search(r"\| same (.*)", ours)[1] == re.search(r"\| plain_50 (.*)", theirs)[1]


def test_operations_are_counted_for_a_table_and_a_dry_run(experiment, swept, tmp_path, capsys):
    # Of both dates, a 3x3 from 3 to 4 channels at half the size. Then two 1x1, and the logits' enlargement.
    by_hand = 2 * (128**2 * (2 * 27 * 4 + 16 + 8) + 2 * 256 * 128 * (128 + 256))
    table(capsys, swept, "--metrics=gflop", f"--csv={tmp_path / 'table.csv'}")
    _, record, _ = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert float(record["mean"]) == pytest.approx(by_hand / 1e9, rel=0.03)

    def total(*keys):
        flags = "--dry-run", "--row=plain_50", *(f"--config.train.{key}" for key in keys)
        assert main(["sweep", str(experiment), f"--workdir={tmp_path / 'new'}", *flags]) == 0
        return float(re.search(r"take (\S+) PFLOP", capsys.readouterr().out)[1])

    # An epoch of the five labelled pairs has two steps.
    assert total("steps=None", "epochs=6") == pytest.approx(3 * total(), rel=0.01)
    assert total("batch_size=8") == pytest.approx(2 * total(), rel=0.02)


@pytest.mark.long
def test_a_dry_run_lists_cells_and_what_they_lack(experiment, swept, tmp_path, capsys, monkeypatch):
    assert (
        main(["sweep", str(experiment), f"--workdir={swept}", "--dry-run", "--seed=1", "--row=plain_50"]) == 0
    )
    assert capsys.readouterr().out.startswith("finished drawn/plain_50/50/seed1\n1 cells.")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CDJAX_CACHE", str(tmp_path))
    assert main(["sweep", "priors_ablation", "--dry-run", "--data=WHU-CD", "--share=0.1"]) == 0
    output = capsys.readouterr().out
    for words in (
        "18 cells.",
        "Get WHU-CD with `cdjax download --config=quick --config.data.root=",
        "resnet50_deep are missing",
        "cdjax priors",
    ):
        assert words in output
    assert not list(tmp_path.iterdir())


def test_the_table_in_every_format(swept, tmp_path, capsys):
    runs = scored(shutil.copytree(swept, tmp_path / "runs"), 0.40, 0.46)
    outputs = {kind: tmp_path / f"table.{kind}" for kind in ("csv", "latex", "html")}
    lines = table(capsys, runs, *(f"--{kind}={path}" for kind, path in outputs.items())).splitlines()
    assert lines[4:9] == [
        "|  | Labels | Seeds | IoU | Published | Difference |",
        "| --- | --: | --: | --: | --: | --: |",
        "| broken | 50% | 0 of 2 | missing |  |  |",
        "| plain_50 [1] | 50% | 2 | 43.00 ± 4.24 | 40.00 | +3.00 |",
        "| theirs [1] | 50% | quoted |  | 61.50 |  |",
    ]
    assert lines[-1] == "[1] Published in a paper."
    _, record, _ = csv.DictReader(outputs["csv"].read_text().splitlines())
    assert (float(record["std"]), record["source"]) == (pytest.approx(18**0.5), "a paper")
    assert r"{plain\_50 [1]} & {50\%} & {2} & {43.00 $\pm$ 4.24}" in outputs["latex"].read_text()
    assert "<h1>Tiny &amp; true</h1>" in outputs["html"].read_text()


def test_overrides_are_named_beside_the_published_figure(experiment, tmp_path, capsys):
    data = write_pairs(tmp_path / "other", range(12))
    overrides = ["--config.train.steps=2", f"--config.data.root={data}", "--config.train.log_every=1"]
    cell = ["--row=plain_50", "--seed=0", f"--workdir={tmp_path / 'runs'}"]
    assert main(["sweep", str(experiment), *cell, *overrides]) == 0
    assert main(["sweep", str(experiment), *cell]) == 1
    assert f"| plain_50, data.root={data}, train.steps=2 [1] |" in table(capsys, tmp_path / "runs")


def test_a_table_too_wide_for_a_page_is_cut_into_parts(swept, tmp_path, capsys):
    table(capsys, swept, "--metrics=iou,f1,f2,oa,kappa", f"--latex={tmp_path / 'table.tex'}")
    columns = re.findall(r"begin{tabular}{(\w+)}", (tmp_path / "table.tex").read_text())
    assert list(map(len, columns)) == [7, 5, 4]


@pytest.mark.parametrize("is_sweep", [True, False])
@pytest.mark.parametrize(
    ("file", "change", "tables"),
    [
        ("splits.json", lambda splits: splits.update(test=["another"]), 2),
        ("results.json", lambda results: results["tiles"].update(size=64), 2),
        ("results.json", lambda results: results.update(precision="bfloat16"), 1),
        ("config.json", lambda config: config["optimizer"].update(momentum=0), 1),
    ],
)
def test_unlike_runs_are_not_averaged(swept, tmp_path, capsys, is_sweep, file, change, tables):
    runs = scored(shutil.copytree(swept, tmp_path / "runs"), 0.40, 0.46)
    edit(runs / "drawn/plain_50/50/seed1" / file, change)
    output = table(capsys, runs if is_sweep else runs / "drawn")
    assert "43.00" not in output
    assert "| 40.00 |" in output
    assert ("| **46.00** |" if tables == 1 else "| 46.00 |") in output
    assert output.count("## ") == tables


def test_a_row_with_a_protocol_of_its_own_is_not_called_missing_elsewhere(swept, tmp_path, capsys):
    runs = shutil.copytree(swept, tmp_path / "runs")
    other = shutil.copytree(runs / "drawn/plain_50", runs / "drawn/broken", dirs_exist_ok=True)
    for splits in other.rglob("splits.json"):
        edit(splits, lambda each: each.update(val=[]))
    output = table(capsys, runs)
    assert (output.count("## drawn"), output.count("| broken"), output.count("| plain_50")) == (2, 1, 1)
    assert "missing" not in output


def test_the_manuals_scores_of_methods_are_those_of_the_recorded_runs(capsys):
    def rows(experiment):
        output = table(
            capsys, REPOSITORY / f"experiments/results/{experiment}.jsonl", "--metrics=iou,val.iou"
        )
        lines = [line for line in output.replace("*", "").splitlines() if line.startswith("|")]
        return [line[2:-2].split(" | ") for line in lines[2:]]

    manual = (REPOSITORY / "docs/results.md").read_text()
    every = rows("levir_laptop")
    assert len(every) == 15
    for method, labels, _, iou, val in every:
        assert f"| `{method}`{', with all labels' * (labels == '100%')} | {iou} | {val} |" in manual
    fpa, supervised, bfloat16, statistics = (row[3] for row in rows("levir_pspnet"))
    assert f"| {supervised} | {fpa} |" in manual
    assert f"In bfloat16 it scores {bfloat16}," in manual
    assert f"its IoU falls to {statistics}." in manual


@pytest.mark.parametrize("experiment", ["quick", "accurate", "forms"])
def test_the_manuals_scores_of_a_config_are_those_of_its_recorded_runs(experiment):
    rows, manual = collections.defaultdict(list), (REPOSITORY / "docs/results.md").read_text()
    for run in map(
        json.loads, (REPOSITORY / f"experiments/results/{experiment}.jsonl").read_text().splitlines()
    ):
        val, test, tiles = (run["results"][key] for key in ("val", "test", "tiles"))
        rows[run["name"].rpartition("-")[0], tiles["zoom"]].append([test["iou"], test["f1"], val["iou"]])
    assert rows
    for (_, zoom), runs in rows.items():
        scores = " | ".join(f"{100 * statistics.fmean(each):.1f}" for each in zip(*runs, strict=True))
        assert f"| {zoom:g} | {len(runs)} | {scores} |" in manual


def test_the_manuals_table_of_oscd_is_that_of_its_recorded_runs():
    rows = collections.defaultdict(list)
    for run in map(json.loads, (REPOSITORY / "experiments/results/oscd.jsonl").read_text().splitlines()):
        test = run["results"]["test"]
        rows[run["name"].rpartition("-")[0]].append([test[key] for key in ("precision", "recall", "f1")])
    assert len(rows) >= 3
    for runs in rows.values():
        scores = " | ".join(f"{100 * statistics.fmean(each):.1f}" for each in zip(*runs, strict=True))
        assert f"| {scores} |" in (REPOSITORY / "docs/results.md").read_text()


def test_the_manuals_score_of_brief_is_that_of_its_recorded_runs(capsys):
    output = table(capsys, REPOSITORY / "experiments/results/brief.jsonl", "--metrics=iou")
    score = re.search(r"\d+\.\d+ ± \d+\.\d+", output)[0]
    assert f"`brief`, of version 0.1, scores {score} on" in (REPOSITORY / "docs/results.md").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sweep", "thesys"], "Did you mean 'thesis'?"),
        (["sweep", "pyproject.toml"], "It needs a title, [data] and [rows]"),
        (["sweep", "demo", "--row=supervized"], "Did you mean 'supervised'?"),
        (["sweep", "demo", "--shard=2/2"], "from 0 to N - 1"),
        (["sweep", "demo", "--dry-run", "--config.train.step=1"], "Did you mean 'train.steps'?"),
        (["sweep", "demo", "--workdir=gs://bucket"], "must be a folder"),
        (["table", "docs"], "holds no finished run"),
        (["table", "README.md"], "is no list of runs"),
        (["table", "tests/formats/v1", "--metrics=iuo"], "Unknown metric"),
    ],
)
def test_a_mistake_is_said_in_a_line(capsys, monkeypatch, arguments, message):
    monkeypatch.chdir(REPOSITORY)
    assert main(arguments) == 1
    assert message in capsys.readouterr().err


def test_seeds_that_planned_other_tiles_are_still_averaged(tmp_path, capsys):
    line = (REPOSITORY / "experiments/results/quick.jsonl").read_text().splitlines()[0]
    other = json.loads(line)
    other["config"]["seed"], other["results"]["tiles"]["size"] = 7, 320
    (tmp_path / "runs.jsonl").write_text(f"{line}\n{json.dumps(other)}\n")
    output = table(capsys, tmp_path / "runs.jsonl")
    assert output.count("Scored on") == output.count("± 0.00") == 1


def test_a_run_without_val_has_no_val_score(tmp_path, capsys):
    """A run that learns from answers may have a test split alone."""
    run = json.loads((REPOSITORY / "experiments/results/brief.jsonl").read_text().splitlines()[0])
    run["results"]["val"], run["results"]["test"]["iou"] = None, 0.25
    (tmp_path / "runs.jsonl").write_text(json.dumps(run))
    assert "| 25.00 | missing |" in table(capsys, tmp_path / "runs.jsonl", "--metrics=iou,val.iou")
