import pytest
import torch
import transformers

import torchprox
from tests.support.events import read_events
from tests.support.manual import manuals_class
from tests.support.subjects import assert_identical

pytestmark = pytest.mark.filterwarnings("ignore")


def trainer(
    folder, kind=torchprox.StochasticBundle, callbacks=None, make=transformers.Trainer, **options
):
    torch.manual_seed(0)
    sizes = {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 16,
    }
    config = transformers.BertConfig(vocab_size=8, max_position_embeddings=4, **sizes)
    data = [{"input_ids": row, "labels": row[0] % 2} for row in torch.randint(8, (64, 4))]
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=80,
        warmup_steps=4,
        save_steps=40,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
        **options,
    )
    return make(
        transformers.BertForSequenceClassification(config),
        arguments,
        train_dataset=data,
        eval_dataset=data,
        optimizer_cls_and_kwargs=(kind, {}),
        callbacks=callbacks,
    )


def test_trainer_trains_logs_through_accelerate_and_resumes(tmp_path):
    whole = trainer(tmp_path)
    whole.train()
    assert whole.evaluate(whole.train_dataset)["eval_loss"] < 0.1

    with torchprox.TensorBoardLogger(tmp_path / "logs") as logger:

        class Watch(transformers.TrainerCallback):
            def on_train_begin(self, args, state, control, optimizer, **_):
                assert type(optimizer).__name__ == "AcceleratedOptimizer"
                logger.watch(optimizer)

        resumed = trainer(tmp_path, callbacks=[Watch()])
        resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-40"))
    assert_identical(resumed.model.state_dict(), whole.model.state_dict())
    assert list(read_events(tmp_path / "logs")["torchprox/step_size"]) == list(range(41, 81))


def test_the_manuals_trainer_evaluates_and_ends_on_the_average(tmp_path):
    options = {"lr_scheduler_type": "constant", "eval_strategy": "steps", "eval_steps": 40}
    options["label_smoothing_factor"] = 0.1  # else every loss rounds to 0
    (plain := trainer(tmp_path, **options)).train()
    live = plain.evaluate()["eval_loss"]
    plain.optimizer.optimizer.adopt_average(plain.model)
    (averaging := trainer(tmp_path, make=manuals_class("AveragingTrainer"), **options)).train()
    assert_identical(averaging.model.state_dict(), plain.model.state_dict())
    logged = [row["eval_loss"] for row in averaging.state.log_history if "eval_loss" in row]
    assert logged[-1] == plain.evaluate()["eval_loss"] != live


@pytest.mark.parametrize("kind", [torchprox.ProximalBundle, torchprox.TrustRegion])
def test_a_closure_optimizer_is_refused(kind, tmp_path):
    with pytest.raises(TypeError, match="weight_decay"):
        trainer(tmp_path, kind).train()
