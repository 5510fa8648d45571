"""Usage: log_probabilities.py vllm|mlx JOBS.json. Each job names a folder, rows of token ids, and a file for the answer."""

import json
import multiprocessing
import sys
from pathlib import Path


def in_vllm(folder: str, rows: list[list[int]]) -> list[float]:
    from vllm import LLM, SamplingParams

    model = LLM(
        folder,
        dtype="bfloat16",
        enforce_eager=True,
        max_model_len=128,
        max_num_batched_tokens=512,
        max_num_seqs=8,
        skip_tokenizer_init=True,
        language_model_only=True,
    )
    if not rows:
        return []
    settings = SamplingParams(max_tokens=1, prompt_logprobs=0, detokenize=False)
    outputs = model.generate([{"prompt_token_ids": ids} for ids in rows], settings, use_tqdm=False)
    return [
        known[token].logprob
        for ids, output in zip(rows, outputs)
        for token, known in zip(ids[1:], output.prompt_logprobs[1:])
    ]


def in_mlx(folder: str, rows: list[list[int]]) -> list[float]:
    import mlx.core as mx
    from mlx.nn.losses import cross_entropy
    from mlx_lm.utils import load_model

    model, _ = load_model(Path(folder))
    return [
        -loss
        for ids in map(mx.array, rows)
        for loss in cross_entropy(model(ids[None, :-1])[0].astype(mx.float32), ids[1:]).tolist()
    ]


def answer(runtime: str, folder: str, rows: list[list[int]], out: str) -> None:
    Path(out).write_text(json.dumps({"vllm": in_vllm, "mlx": in_mlx}[runtime](folder, rows)))


if __name__ == "__main__":
    runtime, jobs = sys.argv[1:]
    if runtime == "vllm":
        # Most of its time goes into this import, which the forks below share.
        from vllm import LLM  # noqa: F401
    # A process for each model, so that one that crashes the runtime ends no other.
    for job in json.loads(Path(jobs).read_text()):
        process = multiprocessing.get_context("fork").Process(target=answer, args=(runtime,), kwargs=job)
        process.start()
        process.join()
