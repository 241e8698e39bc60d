"""The HDF5 files of ann-benchmarks and of VIBE that hold dense vectors, by name."""

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"

ANN_BENCHMARKS = (
    "deep-image-96-angular",
    "fashion-mnist-784-euclidean",
    "gist-960-euclidean",
    "glove-25-angular",
    "glove-50-angular",
    "glove-100-angular",
    "glove-200-angular",  # the paper's
    "lastfm-64-dot",
    "mnist-784-euclidean",
    "nytimes-256-angular",
    "sift-128-euclidean",
)
VIBE = (
    "agnews-mxbai-1024-euclidean",
    "arxiv-nomic-768-normalized",
    "ccnews-nomic-768-normalized",
    "celeba-resnet-2048-cosine",
    "coco-nomic-768-normalized",
    "codesearchnet-jina-768-cosine",
    "cqadupstack-lemur-2048-ip",
    "cqadupstack-muvera-5120-ip",
    "dpr-jina-768-normalized",
    "glove-200-cosine",
    "gooaq-distilroberta-768-normalized",
    "hotpotqa-harrier-640-normalized",
    "imagenet-align-640-normalized",
    "imagenet-clip-512-normalized",
    "inaturalist-resnet-2048-cosine",
    "laion-clip-512-normalized",
    "landmark-dino-768-cosine",
    "landmark-nomic-768-normalized",
    "llama-128-ip",
    "msmarco-qwen-1024-normalized",
    "simplewiki-openai-3072-normalized",
    "yahoo-minilm-384-normalized",
    "yandex-200-cosine",
    "yi-128-ip",
)
FOLDER_URLS = {
    **dict.fromkeys(ANN_BENCHMARKS, "https://ann-benchmarks.com"),
    **dict.fromkeys(VIBE, "https://huggingface.co/datasets/vector-index-bench/vibe/resolve/main"),
}
