"""Pretrained models from the Hugging Face hub, which keeps them on disk after their first use."""

import functools
import re

from torch.nn import functional as F


@functools.cache
def minilm():
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    return AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).eval()


def smollm():
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")
    return AutoTokenizer.from_pretrained(name), model.eval()


@functools.cache
def dinov2():
    from transformers import AutoModel

    return AutoModel.from_pretrained("facebook/dinov2-small").eval()


def resnet18():
    """timm's ImageNet ResNet-18, up to its 512 pooled features.

    transformers has the same network under other names, so neither timm nor torchvision is needed.
    """
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file
    from transformers import ResNetConfig, ResNetModel

    sizes = {"hidden_sizes": [64, 128, 256, 512], "depths": [2] * 4, "layer_type": "basic"}
    network = ResNetModel(ResNetConfig(**sizes))
    names = {
        r"^conv1": "embedder.embedder.convolution",
        r"^bn1": "embedder.embedder.normalization",
        r"^layer(\d)": lambda found: f"encoder.stages.{int(found[1]) - 1}.layers",
        r"conv(\d)": lambda found: f"layer.{int(found[1]) - 1}.convolution",
        r"bn(\d)": lambda found: f"layer.{int(found[1]) - 1}.normalization",
        r"downsample.0": "shortcut.convolution",
        r"downsample.1": "shortcut.normalization",
    }
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    del weights["fc.weight"], weights["fc.bias"]
    for old, new in names.items():
        weights = {re.sub(old, new, key): value for key, value in weights.items()}
    network.load_state_dict(weights)
    network.register_forward_hook(lambda _, __, output: output.pooler_output.flatten(1))
    return network


def as_photographs(images, size):
    """Grey bytes, resized and in three channels, for a model that knows photographs."""
    return F.interpolate(images / 127.5 - 1, size=size).expand(-1, 3, -1, -1)
