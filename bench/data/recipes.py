"""Each set as its database and its queries. A recipe is given the folder for its sources."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from . import sources
from .download import DataError

QUERIES = 3000
PIECE = 1000
MOVIELENS_RANK = 200
RESNET_SIDE = 32  # pixels; the least at which every stage of the network still halves its input
IMAGENET_MEAN, IMAGENET_DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SIFT_SIDE = 2560  # pixels; a photograph with a longer side is scaled down to it
SIFT_OPTIONS = {"nfeatures": 60_000, "contrastThreshold": 0.01}
SIFT_QUERY_PHOTOGRAPHS = slice(3, None, 8)

Vectors = tuple[np.ndarray, np.ndarray]


def shuffled(items: Any) -> np.ndarray:
    return np.asarray(items)[np.random.default_rng(0).permutation(len(items))]


def in_pieces(embed: Callable[[Any], np.ndarray], items: Sequence[Any] | np.ndarray, folder: Path) -> np.ndarray:
    """Keeps each finished piece in `folder`, so that a run that was stopped goes on from there."""
    folder.mkdir(parents=True, exist_ok=True)
    pieces = []
    with tqdm(desc=folder.name, total=len(items), unit=" vectors", leave=False) as bar:
        for start in range(0, len(items), PIECE):
            if not (path := folder / f"{start}.npy").exists():
                np.save(folder / "partial.npy", embed(items[start : start + PIECE]))
                (folder / "partial.npy").replace(path)
            pieces.append(np.load(path))
            bar.update(len(pieces[-1]))
    return np.concatenate(pieces)


def glove_raw(folder: Path) -> Vectors:
    x = shuffled(sources.glove_vectors(folder)).astype(np.float16).astype(np.float32)
    return x[QUERIES:], x[:QUERIES]


def glove(folder: Path) -> Vectors:
    xb, xq = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in glove_raw(folder))
    return xb, xq


def movielens(folder: Path) -> Vectors:
    users, strengths, films = np.linalg.svd(sources.movielens_ratings(), full_matrices=False)
    shares = np.sqrt(strengths[:MOVIELENS_RANK])
    return films[:MOVIELENS_RANK].T * shares, shuffled(users[:, :MOVIELENS_RANK] * shares)


def _fashion_images(folder: Path) -> Vectors:
    return sources.fashion_images(folder, "train"), sources.fashion_images(folder, "t10k")[:QUERIES]


def fashion(folder: Path) -> Vectors:
    xb, xq = (images.reshape(len(images), -1) for images in _fashion_images(folder))
    return xb, xq


def _wordnet_texts(folder: Path) -> tuple[list[str], list[str]]:
    definitions, examples = sources.wordnet_glosses(folder)
    return definitions, shuffled(examples)[:QUERIES].tolist()


def minilm(folder: Path) -> Vectors:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")

    def embed(texts: list[str]) -> np.ndarray:
        return model.encode(texts, batch_size=64, normalize_embeddings=True)

    definitions, examples = _wordnet_texts(folder)
    return in_pieces(embed, definitions, folder / "minilm-xb"), in_pieces(embed, examples, folder / "minilm-xq")


def gpt2(folder: Path) -> Vectors:
    """A query is the state from which the model predicts the next token of a sentence that was cut short."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    model, tokenizer = (kind.from_pretrained("openai-community/gpt2") for kind in (AutoModel, AutoTokenizer))
    rng = np.random.default_rng(0)
    prefixes = [tokens[: rng.integers(2, len(tokens) + 1)] for tokens in tokenizer(_wordnet_texts(folder)[1]).input_ids]

    @torch.inference_mode()
    def embed(some: list[list[int]]) -> np.ndarray:
        lengths, states = np.array([len(tokens) for tokens in some]), np.empty((len(some), model.config.n_embd))
        for length in np.unique(lengths):  # a batch of one length needs no padding
            rows = np.flatnonzero(lengths == length)
            states[rows] = model(torch.tensor([some[row] for row in rows])).last_hidden_state[:, -1].numpy()
        return states.astype(np.float16)

    return model.wte.weight.detach().numpy(), in_pieces(embed, prefixes, folder / "gpt2-xq")


def resnet(folder: Path) -> Vectors:
    import torch
    from transformers import AutoModel

    model = AutoModel.from_pretrained("microsoft/resnet-50").to(memory_format=torch.channels_last)
    mean, deviation = (torch.tensor(values)[:, None, None] for values in (IMAGENET_MEAN, IMAGENET_DEVIATION))

    @torch.inference_mode()
    def embed(images: np.ndarray) -> np.ndarray:
        grey = torch.nn.functional.interpolate(torch.tensor(images)[:, None] / 255, RESNET_SIDE, mode="bilinear")
        pixels = ((grey - mean) / deviation).contiguous(memory_format=torch.channels_last)
        return torch.cat([model(batch).pooler_output.flatten(1) for batch in pixels.split(125)]).numpy()

    train, test = _fashion_images(folder)
    return in_pieces(embed, train, folder / "resnet-xb"), in_pieces(embed, test, folder / "resnet-xq")


def sift(folder: Path) -> Vectors:
    """SIFT descriptors of wallpapers, which is not the SIFT1M set. No photograph gives both queries and vectors."""
    import cv2

    detector, photographs = cv2.SIFT_create(**SIFT_OPTIONS), []
    for path in tqdm(sources.wallpapers(), desc="sift", unit=" photographs", leave=False):
        if (grey := cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)) is None:
            raise DataError(f"OpenCV cannot read {path}; install its package again")
        if (scale := SIFT_SIDE / max(grey.shape)) < 1:
            grey = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        keypoints, descriptors = detector.detectAndCompute(grey, None)
        if keypoints:
            photographs.append(descriptors)
    queries = photographs[SIFT_QUERY_PHOTOGRAPHS]
    del photographs[SIFT_QUERY_PHOTOGRAPHS]
    rng = np.random.default_rng(0)
    xb, xq = (rng.permutation(np.concatenate(part)) for part in (photographs, queries))
    return xb, xq[:QUERIES]


RECIPES: dict[str, Callable[[Path], Vectors]] = {
    "glove": glove,
    "glove-raw": glove_raw,
    "movielens": movielens,
    "fashion": fashion,
    "minilm": minilm,
    "gpt2": gpt2,
    "resnet": resnet,
    "sift": sift,
}
# An .npz file names no distance. These are in ann-benchmarks' terms; a set that is not here is by inner product.
DISTANCES = {"sift": "euclidean"}
