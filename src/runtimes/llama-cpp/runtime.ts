import { canRun } from '../../loading/model';
import type { Runtime } from '../runtime';
import { llamaCppMemory } from './memory';
import { ggufFaults } from './requirements';
import { ggufWriter } from './writer';

export const llamaCpp: Runtime = {
  name: 'llama.cpp',
  title: 'llama.cpp',
  label: 'llama.cpp, Ollama or LM Studio',
  description: 'One GGUF file, with the tokenizer and chat template',
  writer: ggufWriter,
  formats: ['q4_k_m', 'iq4_xs', 'q5_k_m', 'q6_k', 'q8_0', 'q4_0', 'q3_k_m', 'q2_k'],
  defaultFormat: () => 'q4_k_m',
  command: (out) => ['llama-cli', '-m', out],
  memory: llamaCppMemory,
  refuses: ({ ggufName }) =>
    ggufName ? undefined : 'has no architecture that Quantlens can write this model as',
  layout: 'gguf',
  otherLayouts: [],
  knows: canRun,
  faults: ggufFaults,
  limits: [],
  formatGroup: ({ module }) => (module?.expert === undefined ? undefined : module.gguf.name),
};
