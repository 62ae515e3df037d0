"""Thirty steps on all of SmolLM2-135M, where too long a step does lasting harm."""

import pathlib
import pydoc_data.topics

import torch

from problems.hub import minilm, smollm
from reporting import command_line, timed, write_table
from tuning import adamw, ours


def finetune(tokenizer, model, make_optimizer, steps):
    """The held-out loss on Python's manual, which it trains on, and the loss on unrelated prose."""
    model.config.use_cache = False

    def rows(text, count):
        ids = torch.tensor(tokenizer(" ".join(text.split())).input_ids)
        ids = ids[: len(ids) // 48 * 48].view(-1, 48).unique(dim=0)
        return ids[torch.randperm(len(ids), generator=torch.Generator().manual_seed(0))[:count]]

    manual = rows("".join(text for _, text in sorted(pydoc_data.topics.topics.items())), 76)
    prose = rows(pathlib.Path("/usr/share/common-licenses/GPL-3").read_text(), 8)
    optimizer = make_optimizer(model)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda k: min((k + 1) / 3, (30 - k) / 27)
    )
    for batch in manual[: 2 * steps].view(steps, 2, 48):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        return [float(model(ids, labels=ids).loss) for ids in (manual[60:], prose)]


def tiny_model():
    """For `--quick`, which should not download SmolLM2."""
    from transformers import LlamaConfig, LlamaForCausalLM

    tokenizer = minilm()[0]
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    return tokenizer, LlamaForCausalLM(
        LlamaConfig(vocab_size=len(tokenizer), num_hidden_layers=1, **sizes)
    )


def main():
    args = command_line(__doc__).parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(not args.quick)
    load, steps = (tiny_model, 1) if args.quick else (smollm, 30)
    runs = {"ours": (ours(), steps), "AdamW, lr = 1e-4": (adamw(1e-4), steps)}
    rows = []
    for label, (make, count) in {**runs, "untrained": (adamw(0.0), 0)}.items():
        arguments = *load(), make, count
        losses, seconds = timed(lambda arguments=arguments: finetune(*arguments))
        rows.append([label, *(f"{loss:.3f}" for loss in losses), seconds])
        print(rows[-1], flush=True)
    header = ["", "new text", "unrelated prose", "seconds"]
    write_table("whole-model", header, rows, quick=args.quick)


if __name__ == "__main__":
    main()
