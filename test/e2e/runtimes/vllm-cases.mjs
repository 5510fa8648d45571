/** vLLM's CPU build has no kernel for 8-bit weights alone, so the mixes are of 4-bit formats. */

const MIXED = ['--method', 'auto', '--effort', 'quick', '--bits', '4.3', '--set', 'menu=int4:block=128 int4:block=32'];

export const VLLM_CASES = [
  { name: 'int4', model: 'dense', flags: [] },
  { name: 'auto, mixed', model: 'dense', flags: MIXED, isMixed: true },
  { name: 'int4', model: 'moe', flags: [] },
  { name: 'auto, mixed', model: 'moe', flags: MIXED, isMixed: true },
];
