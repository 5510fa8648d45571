/** The programs that run a result. `src/runtimes` has their rules. */

export const RUNTIME_NAMES = ['llama.cpp', 'vllm', 'transformers', 'mlx', 'quantlens'] as const;

export type RuntimeName = (typeof RUNTIME_NAMES)[number];
