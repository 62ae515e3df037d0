"""Checks for any accelerator, in float32 alone. A subclass provides the `device` fixture."""

import math

import pytest
import torch
from torch import nn

import torchprox
from problems.programs import planted
from tests.support.subjects import OPTIMIZERS, SOLVERS, Subject, leaves, through_disk
from torchprox import prox
from torchprox.stochastic import kronecker

SIZE = 300


def smooth(device, size=SIZE):
    scales = torch.linspace(1, 3, size).to(device)
    return lambda x: (scales * (x.flatten() - scales / 3).cosh()).mean()


def model_on(device):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)).to(device)
    x = torch.randn(32, 4).to(device)
    return model, lambda: (model(x) - x[:, :2].sin()).square().mean()


def assert_matches_cpu(run, device, atol=2e-3):
    there, here = leaves(run(device)), leaves(run(torch.device("cpu")))
    assert all(tensor.device.type == device.type for tensor in there)
    torch.testing.assert_close(
        [t.detach().cpu() for t in there], [t.detach() for t in here], rtol=0, atol=atol
    )


class AcceleratorChecks:
    @pytest.mark.parametrize("kind", OPTIMIZERS)
    def test_optimizers_match_the_cpu_through_a_cpu_checkpoint(self, kind, device, monkeypatch):
        # The two QRs round differently on a singular covariance; test_update.py checks that one.
        monkeypatch.setattr(kronecker, "householder_qr", kronecker.cholesky_qr)

        def run(where):
            x, loss = torch.zeros(20, 15).to(where).requires_grad_(), smooth(where)
            first = Subject(kind, [x]).run(lambda: loss(x), 2)
            saved = torch.utils._pytree.tree_map_only(
                torch.Tensor, torch.Tensor.cpu, first.optimizer.state_dict()
            )
            second = Subject(kind, [x])
            second.optimizer.load_state_dict(through_disk(saved))
            return second.run(lambda: loss(x), 3).params

        assert_matches_cpu(run, device)

    @pytest.mark.parametrize("name", SOLVERS)
    def test_solvers_match_the_cpu(self, name, device):
        assert_matches_cpu(
            lambda d: SOLVERS[name](smooth(d), torch.zeros(SIZE).to(d), max_iter=5).x, device
        )

    @pytest.mark.parametrize(
        "options",
        [
            {"metric": "bfgs"},
            {"metric": "shor", "pair": "model"},
            {"bounds": (0, 0.5)},
            {"search": "exact"},
            {"method": "trust-region", "subproblem": "exact", "bounds": (0, 0.5)},
            {"method": "trust-region", "curvature": "finite-difference", "bounds": (0, 0.5)},
            {"method": "trust-region", "curvature": "quasi-newton"},
            {"equality": lambda x: x[0] - 2, "inequality": lambda x: x.sum() - 3, "bounds": (0, 5)},
            {"prox": prox.L1(0.05)},
            {"method": "bundle", "prox": prox.Simplex()},
        ],
        ids=range(10),
    )
    def test_variants_of_minimize_match_the_cpu(self, options, device):
        def run(where):
            return torchprox.minimize(
                smooth(where, 6), torch.zeros(6).to(where), max_iter=8, **options
            ).x

        assert_matches_cpu(run, device, atol=2e-2)

    @pytest.mark.parametrize(
        "options",
        [
            *({"inner": inner} for inner in ("eigen", "lanczos", "cg")),
            {"dual_prox": prox.Box(-0.1, 0.1)},
            {"dual_prox": prox.Simplex()},
            {"primal_prox": prox.GroupL1(0.1), "dual_prox": prox.Affine(torch.ones(1, 4), [1.0])},
        ],
        ids=range(6),
    )
    def test_coupled_saddle_problems_match_the_cpu(self, options, device):
        A = torch.randn(6, 4)

        def run(where):
            starts = (torch.zeros(size).to(where) for size in A.shape)
            result = torchprox.solve_saddle(
                smooth(where, 6), A.to(where), smooth(where, 4), *starts, **options
            )
            assert result.success
            return result.x, result.dual

        assert_matches_cpu(run, device)

    @pytest.mark.parametrize(
        "options", [{}, {"subproblem": "cg"}, {"bounds": (0, 1.5), "loss": "huber"}], ids=range(3)
    )
    def test_least_squares_matches_the_cpu(self, options, device):
        def run(where):
            t = torch.linspace(0, 2, 20).to(where)
            y = 2 * (-t).exp() + (9 * t).sin() / 20
            result = torchprox.least_squares(
                lambda b: b[0] * (-b[1] * t).exp() - y, torch.ones(2).to(where), **options
            )
            assert result.success
            return [t for t in (result.x, result.info["covariance"]) if t is not None]

        assert_matches_cpu(run, device)

    @pytest.mark.parametrize("solver", ["by_saddle", "by_multipliers"])
    def test_programs_match_the_cpu(self, solver, device):
        program = planted(1, quadratic=True).to(torch.float32)
        result = getattr(program.to(device), solver)()
        assert (result.success, result.x.device.type) == (True, device.type)
        assert program.error(result.x.cpu()) < 1e-3

    def test_the_envelope_matches_the_cpu(self, device):
        def run(where):
            x = torch.ones(3).to(where)
            return torchprox.moreau_envelope(lambda y: y.abs().sum(), x, 2 * torch.eye(3)).point

        assert_matches_cpu(run, device, atol=1e-2)

    @pytest.mark.parametrize("metric", ["kronecker", "diagonal"])
    @pytest.mark.parametrize("bad_step", [0, 5])
    def test_a_non_finite_batch_is_skipped(self, metric, bad_step, device):
        model, loss = model_on(device)
        options = {"metric": metric, "weight_decay": 0.01, "lower_bound": 0.0}
        subject, first = Subject("stochastic", model.parameters(), **options), loss().item()
        subject.run(loss, bad_step)
        before = [p.detach().cpu() for p in model.parameters()]
        subject.run(lambda: loss() * math.nan, 1)
        assert all(torch.equal(p.cpu(), old) for p, old in zip(model.parameters(), before))
        assert subject.run(loss, 60).optimizer.stats["skipped"] == 1
        assert loss().item() < 0.2 * first


def on_real_device():
    class Checks(AcceleratorChecks):
        @pytest.fixture
        def device(self):
            return torch.device("cuda" if torch.cuda.is_available() else "mps")

    return Checks
