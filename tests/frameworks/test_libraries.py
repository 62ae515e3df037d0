"""Libraries that build the optimizer themselves, or wrap it."""

from unittest import mock

import pytest
import torch
from torch import nn

from tests.support.subjects import fit, regression
from torchprox import StochasticBundle

pytestmark = pytest.mark.filterwarnings("ignore")


def test_hydra_passes_betas_as_its_own_sequence():
    from hydra.utils import instantiate
    from omegaconf import OmegaConf

    config = OmegaConf.create("{_target_: torchprox.StochasticBundle, betas: [0.8, 0.9]}")
    optimizer = instantiate(config, params=nn.Linear(2, 2).parameters())
    assert optimizer.param_groups[0]["betas"] == (0.8, 0.9)


def test_ppo_learns_cartpole_with_the_automatic_step():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    options = {"optimizer_class": StochasticBundle, "optimizer_kwargs": {"automatic": True}}
    environment = make_vec_env("CartPole-v1", 8, seed=0)
    agent = PPO(
        "MlpPolicy", environment, n_steps=256, batch_size=256, policy_kwargs=options, seed=0
    )
    agent.learn(20000)
    assert "damping" in agent.policy.optimizer.stats
    assert evaluate_policy(agent, environment, 8)[0] > 300  # a random policy gets about 20


def test_skorch_gets_the_automatic_step_whatever_its_rate():
    from skorch import NeuralNetRegressor

    x = torch.randn(256, 4)
    options = {"optimizer": StochasticBundle, "optimizer__automatic": True, "lr": 1e-8}
    net = NeuralNetRegressor(nn.Linear(4, 1), max_epochs=30, batch_size=32, verbose=0, **options)
    assert net.fit(x.numpy(), x[:, :1].numpy()).history[-1, "valid_loss"] < 1e-2


def test_automatic_follows_only_the_shape_of_the_rates():
    results = []
    for peak, options in ((1.0, {}), (3e-4, {"lr": 3e-4, "automatic": True})):
        model, loss = regression()
        optimizer = StochasticBundle(model.parameters(), **options)
        for step in range(30):
            optimizer.param_groups[0]["lr"] = peak * (1 - step / 30)
            fit(optimizer, loss, 1)
        results.append(list(model.parameters()))
    torch.testing.assert_close(*results)


def test_accelerate_passes_the_loss_in_a_closure_and_keeps_stats_inside():
    from accelerate import Accelerator

    model, loss = regression()
    optimizer = Accelerator().prepare(StochasticBundle(model.parameters()))
    (value := loss()).backward()
    optimizer.step(lambda: value)
    assert optimizer.optimizer.stats["loss"] == value.item()


def test_accelerate_is_given_no_whole_state_to_move_before_it_shards():
    import accelerate  # noqa: F401

    with mock.patch("torchprox.core.distributed.Ranks.size", 8):
        assert not StochasticBundle(regression()[0].parameters()).state_dict()["state"]


def test_cuda_graph_capture_is_refused():
    x = torch.ones(2, requires_grad=True)
    optimizer, x.grad = StochasticBundle([x]), torch.ones(2)
    capturing = {"is_initialized": lambda: True, "is_current_stream_capturing": lambda: True}
    with (
        mock.patch.multiple(torch.cuda, **capturing),
        pytest.raises(RuntimeError, match="CUDA graph"),
    ):
        optimizer.step()
    assert not optimizer.state
