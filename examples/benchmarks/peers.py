"""Other libraries' minimisers as `solve(fun, x0)`, with their own stopping tests turned off."""

import scipy.optimize
import torch


def _descend(make_optimizer, fun, x0, steps):
    x = x0.requires_grad_()
    optimizer = make_optimizer([x])

    def closure():
        optimizer.zero_grad()
        loss = fun(x)
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)


def lbfgs(fun, x0):
    options = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    _descend(lambda p: torch.optim.LBFGS(p, max_iter=1000, **options), fun, x0, 20)


def adam(lr):
    return lambda fun, x0: _descend(lambda p: torch.optim.Adam(p, lr), fun, x0, 10**4)


def scipy_method(method, gtol=1e-14):
    """Products reuse the graph of the point's gradient, as ours do."""

    def solve(fun, x0):
        graphs = {}

        def expand(point):
            key = point.tobytes()
            if key not in graphs:
                x = torch.tensor(point, requires_grad=True)
                value = fun(x)
                graphs[key] = (
                    x,
                    value,
                    torch.autograd.grad(value, x, create_graph=method != "BFGS")[0],
                )
                if len(graphs) > 50:
                    del graphs[next(iter(graphs))]
            return graphs[key]

        def value_and_gradient(point):
            _, value, gradient = expand(point)
            return value.item(), gradient.detach().numpy()

        def product(point, vector):
            x, _, gradient = expand(point)
            return torch.autograd.grad(gradient, x, torch.tensor(vector), retain_graph=True)[
                0
            ].numpy()

        return scipy.optimize.minimize(
            value_and_gradient,
            x0.numpy(),
            method=method,
            jac=True,
            hessp=None if method == "BFGS" else product,
            options={"gtol": gtol, "maxiter": 5000},
        )

    return solve


def slsqp(problem, x0):
    """The point that SLSQP ends at, given autograd's gradients and Jacobians."""

    def pair(function, sign=1):
        return {
            "fun": lambda x: sign * function(torch.tensor(x)).numpy(),
            "jac": lambda x: sign * torch.func.jacrev(function)(torch.tensor(x)).numpy(),
        }

    kinds = ("eq", problem.equality, 1), ("ineq", problem.inequality, -1)
    constraints = [{"type": kind, **pair(f, sign)} for kind, f, sign in kinds if f]
    result = scipy.optimize.minimize(
        x0=x0.numpy(),
        method="SLSQP",
        constraints=constraints,
        tol=1e-12,
        options={"maxiter": 1000},
        **pair(problem.fun),
    )
    return torch.tensor(result.x), result.success
