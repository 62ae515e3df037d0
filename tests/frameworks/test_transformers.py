import pytest
import torch
import transformers

import torchprox
from tests.support.events import read_events
from tests.support.subjects import assert_identical

pytestmark = pytest.mark.filterwarnings("ignore")


def trainer(folder, kind=torchprox.StochasticBundle, callbacks=None):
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
        max_steps=100,
        warmup_steps=4,
        save_steps=40,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    return transformers.Trainer(
        transformers.BertForSequenceClassification(config),
        arguments,
        train_dataset=data,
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
    assert list(read_events(tmp_path / "logs")["torchprox/step_size"]) == list(range(41, 101))


@pytest.mark.parametrize("kind", [torchprox.ProximalBundle, torchprox.TrustRegion])
def test_a_closure_optimizer_is_refused(kind, tmp_path):
    with pytest.raises(TypeError, match="weight_decay"):
        trainer(tmp_path, kind).train()
