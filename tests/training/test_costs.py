"""The step as TPUs and GPUs get it."""

import importlib.util
import re
import subprocess
import sys

import jax
import pytest

import cdjax
from cdjax.config.schema import to_settings
from cdjax.imagery.bands import RGB
from cdjax.methods import METHODS
from cdjax.models import NETWORKS
from cdjax.models.ops.lowering import lowering
from cdjax.runtime.collectives import AXIS
from cdjax.runtime.costs import collectives, tpu_slice
from cdjax.training.compiling import batch_shapes, step_costs
from tests.support import REPOSITORY, TINY_CONFIG

HAS_TPU_COMPILER = importlib.util.find_spec("libtpu") is not None


def settings(**keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return to_settings(cdjax.load_config(TINY_CONFIG, {"data.root": "none", **keys}))


def on_four_devices(its, target, platforms):
    learner, mesh = its.learner(RGB, 10, "tpu"), jax.sharding.AbstractMesh((4,), (AXIS,))
    step = jax.shard_map(
        learner.step, mesh=mesh, in_specs=(jax.P(), jax.P(AXIS)), out_specs=jax.P(), check_vma=False
    )
    with lowering(target):
        traced = jax.jit(step).trace(learner.state_shapes(), batch_shapes(its, 1))
        return traced.lower(lowering_platforms=platforms).as_text()


@pytest.mark.long
@pytest.mark.parametrize(
    ("network", "method"),
    [("tiny", method) for method in sorted(METHODS)]
    + [
        pytest.param(name, "supervised", marks=pytest.mark.slow)
        for name in sorted(NETWORKS.keys() - {"tiny"})
    ],
)
def test_the_step_lowers_for_tpu_and_cuda_without_calling_the_host(network, method):
    its = settings(model__name=network, method__name=method, train__batch_size=8, train__remat=True)
    program = on_four_devices(its, "accelerator", ("tpu", "cuda"))
    assert re.search(r"stablehlo.convolution.*xbf16>", program)
    assert "stablehlo.all_reduce" in program
    assert not re.search("callback|stablehlo.(send|recv|infeed|outfeed)", program)


@pytest.mark.slow
@pytest.mark.parametrize("network", sorted(NETWORKS.keys() - {"tiny"}))
def test_the_gpus_own_path_lowers_for_cuda(network):
    """In float32, since cuDNN's attention can only be traced beside cuDNN."""
    keys = {"train__batch_size": 8, "train__remat": True, "train__precision": "float32"}
    program = on_four_devices(
        settings(model__name=network, method__name="supervised", **keys), "gpu", ("cuda",)
    )
    assert "stablehlo.convolution" in program
    assert not re.search("callback|select_and_scatter", program)


@pytest.mark.long
def test_costs_grow_with_the_batch():
    small, large = (step_costs(settings(train__batch_size=size), jax.devices()) for size in (4, 8))
    assert large.operations == pytest.approx(2 * small.operations, rel=0.1)
    assert 4 * 3 * 2 * 32 * 32 * 3 < small.memory < large.memory


def test_collectives_are_counted_once_with_their_bytes():
    program = """
      %a = (f32[2,8]{1,0:T(2,128)}, bf16[4]{0}) all-reduce(%x, %y), to_apply=%add
      %b = (f32[3]{0}, f32[12]{0}) all-gather-start(%x), dimensions={0}
      %c = f32[12]{0} all-gather-done(%b)
      %d = f32[] all-reduce(%all-reduce.1), to_apply=%add
      %e = f32[5]{0} add(%all-reduce.1, %all-gather)
      %f = f32[2]{0} all-gather(%x), frontend_attributes={chain_id="0"}
      %g = f32[2]{0} all-gather(%y), frontend_attributes={chain_id="0"}
    """
    assert collectives(program) == {"all-reduce": [72, 4], "all-gather": [48, 8]}


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(cdjax.UserError, match=r"cdjax\[tpu\]"):
        tpu_slice("v5e:2x2")


@pytest.mark.slow
@pytest.mark.skipif(not HAS_TPU_COMPILER, reason="needs the extra tpu")
@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (["--topology=v5e:2x2"], 0, "which fits"),
        (["--topology=v5e:4x4"], 1, "which 16 devices cannot share"),
        (["--topology=v9:3"], 1, "knows no slice 'v9:3'"),
        (
            ["--topology=v5e:2x2", "--config.train.batch_size=16384", "--config.data.crop_size=1024"],
            1,
            "not fit",
        ),
    ],
)
def test_the_command(flags, status, message):
    command = [
        "unshare",
        "-rn",
        sys.executable,
        "-m",
        "cdjax.main",
        "compile",
        f"--config={TINY_CONFIG}",
        *flags,
    ]
    result = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, timeout=900)
    assert result.returncode == status, result.stderr
    assert message in result.stdout + result.stderr
