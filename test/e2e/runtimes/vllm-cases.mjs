/**
 * vLLM's CPU build multiplies 4-bit weights only with AVX-512, and takes quantized experts only with AMX.
 * It has no kernel for 8-bit weights alone. So each case names what the processor needs to load it and to run it.
 */

const FOUR_BITS = { runsWith: 'avx512f' };
const EXPERTS = { loadsWith: 'amx_tile' };

const auto = (bits, menu) => ['--method', 'auto', '--effort', 'quick', '--bits', bits, '--set', `menu=${menu}`];
const override = (pattern, format) => ['--set', `overrides=${JSON.stringify([{ pattern, format }])}`];

const W8A8 = ['--format', 'int8:block=row', '--activations', 'int8:block=row'];
const MIXED_W8A8 = [...W8A8, ...auto('8.04', 'int8:block=tensor int8:block=row')];
const MIXED_W4 = auto('4.3', 'int4:block=128 int4:block=32');
const KEEP_EXPERTS = override('.experts.', 'keep');

export const VLLM_CASES = [
  { name: 'W8A8', model: 'dense', flags: W8A8 },
  { name: 'W8A8, mixed by auto', model: 'dense', flags: MIXED_W8A8, isMixed: true },
  { name: 'W8A8, k_proj kept', model: 'dense', flags: [...W8A8, ...override('layers.2.*k_proj', 'keep')] },
  { name: 'FP8', model: 'dense', flags: ['--format', 'fp8:block=row', '--activations', 'fp8:block=row'] },
  { name: 'int4', model: 'dense', flags: [], ...FOUR_BITS },
  { name: 'int4, mixed by auto', model: 'dense', flags: MIXED_W4, isMixed: true, ...FOUR_BITS },

  { name: 'W8A8, experts kept', model: 'moe', flags: [...W8A8, ...KEEP_EXPERTS] },
  { name: 'W8A8, experts kept, mixed by auto', model: 'moe', flags: [...MIXED_W8A8, ...KEEP_EXPERTS], isMixed: true },
  { name: 'W8A8', model: 'moe', flags: W8A8, ...EXPERTS },
  { name: 'int4', model: 'moe', flags: [], ...EXPERTS },
  { name: 'int4, mixed by auto', model: 'moe', flags: MIXED_W4, isMixed: true, ...EXPERTS },
];
