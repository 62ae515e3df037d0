"""Fine-tune all of a pretrained transformer with no learning rate, beside a search over AdamW.

    python examples/finetune.py sentence-transformers/all-MiniLM-L6-v2

AdamW gets a warm-up and a decay. StochasticBundle and StochasticTrustRegion get no scheduler, and
end at their averages.
The model is a folder or a hub name. The task needs no download: tell from a docstring which package
of Python's standard library it comes from.
"""

import argparse
import ast
import pathlib
import sysconfig
import time

import torch
import transformers
from torch.utils.tensorboard import SummaryWriter
from tqdm.auto import trange
from transformers import get_linear_schedule_with_warmup

import torchprox

PACKAGES = [
    "asyncio",
    "email",
    "http",
    "importlib",
    "logging",
    "multiprocessing",
    "unittest",
    "xml",
]
HELD_OUT = 500


def docstrings():
    root, labels = pathlib.Path(sysconfig.get_path("stdlib")), {}
    for label, package in enumerate(PACKAGES):
        for path in sorted((root / package).rglob("*.py")):
            if path.parent.name in ("test", "testmock"):
                continue
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                    labels.setdefault(ast.get_docstring(node)[:200], label)
    return list(labels), torch.tensor(list(labels.values()))


def load_data(model_name, device):
    tokenizer = transformers.AutoTokenizer.from_pretrained(model_name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    texts, labels = docstrings()
    data = tokenizer(texts, padding=True, truncation=True, max_length=24, return_tensors="pt")
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    columns = {key: value[order].to(device) for key, value in {**data, "labels": labels}.items()}
    return columns, tokenizer.pad_token_id


def finetune(name, make_optimizer, data, pad_token_id, args):
    torch.manual_seed(args.seed)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        args.model,
        num_labels=len(PACKAGES),
        pad_token_id=pad_token_id,
        ignore_mismatched_sizes=True,
    )
    model.to(data["labels"].device).train()
    optimizer = make_optimizer(model.parameters())
    ours = hasattr(optimizer, "adopt_average")
    scheduler = (
        None if ours else get_linear_schedule_with_warmup(optimizer, args.steps // 20, args.steps)
    )
    start = time.perf_counter()
    with SummaryWriter(args.logs / name) as writer, torchprox.TensorBoardLogger(writer) as logger:
        logger.watch(optimizer)
        for step in trange(args.steps, desc=name, leave=False, disable=None):
            rows = torch.randint(HELD_OUT, len(data["labels"]), (16,))

            def closure(rows=rows):  # the trust region may call it twice, on the same batch
                optimizer.zero_grad()
                loss = model(**{key: value[rows] for key, value in data.items()}).loss
                loss.backward()
                return loss

            loss = optimizer.step(closure)
            if scheduler:
                scheduler.step()
            writer.add_scalar("train/loss", loss.item(), step + 1)
    if ours:
        optimizer.adopt_average(model)
    seconds = time.perf_counter() - start
    with torch.no_grad():
        output = model.eval()(**{key: value[:HELD_OUT] for key, value in data.items()})
    accuracy = (output.logits.argmax(1) == data["labels"][:HELD_OUT]).float().mean()
    print(f"{name:21} held-out loss {output.loss:.3f}  accuracy {accuracy:.1%}  {seconds:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="a folder or a hub name")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--rates", type=float, nargs="*", default=[3e-5, 1e-4, 3e-4, 1e-3])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--logs", type=pathlib.Path, default="runs/finetune")
    args = parser.parse_args()
    transformers.logging.set_verbosity_error()
    data = load_data(args.model, "cuda" if torch.cuda.is_available() else "cpu")

    finetune("StochasticBundle", torchprox.StochasticBundle, *data, args)
    finetune("StochasticTrustRegion", torchprox.StochasticTrustRegion, *data, args)
    for lr in args.rates:
        finetune(
            f"AdamW-{lr:g}", lambda p, lr=lr: torch.optim.AdamW(p, lr, fused=True), *data, args
        )


if __name__ == "__main__":
    main()
