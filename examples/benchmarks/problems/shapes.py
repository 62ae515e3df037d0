"""The parameters' shapes of some well-known models."""


def transformer(width, layers):
    """With biases and layer norms, and without embeddings."""
    matrices = [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)]
    return [*matrices, *(shape[:1] for shape in matrices), *[(width,)] * 4] * layers


def shrunk_bert():
    """BERT-base's 192 layer tensors with sides of 8 and 16, on which a step is all overhead."""
    return [*[(8, 8), (8,)] * 4, (16, 8), (16,), (8, 16), *[(8,)] * 5] * 12


def gpt2_small():
    return [(50257, 768), (1024, 768), *transformer(768, 12), (768,), (768,)]


def resnet50():
    kernels, inputs = [(64, 3, 7, 7)], 64
    for width, blocks in ((64, 3), (128, 4), (256, 6), (512, 3)):
        kernels.append((4 * width, inputs, 1, 1))
        for _ in range(blocks):
            kernels += [(width, inputs, 1, 1), (width, width, 3, 3), (4 * width, width, 1, 1)]
            inputs = 4 * width
    return [*kernels, *[shape[:1] for shape in kernels] * 2, (1000, 2048), (1000,)]


_LLAMA_LAYER = [*[(2048, 2048), (512, 2048), (8192, 2048)] * 2, (2048, 8192)]


def llama_1b():
    return [(128256, 2048), *_LLAMA_LAYER * 16, *[(2048,)] * 33]


def llama_1b_lora(rank=16):
    return [pair for rows, columns in _LLAMA_LAYER for pair in ((rank, columns), (rows, rank))] * 16


MODELS = {
    "GPT-2 small": gpt2_small,
    "ResNet-50": resnet50,
    "ResNet-50, channels-last": resnet50,
    "Llama-1B": llama_1b,
    "Llama-1B, LoRA of rank 16": llama_1b_lora,
}
