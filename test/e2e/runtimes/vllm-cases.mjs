/**
 * vLLM's CPU build has 4-bit products and an FP8 cache only with AVX-512, and takes quantized experts only with AMX.
 * It has no kernel for 8-bit weights alone. So each case names what the processor needs to load it and to run it.
 */

const FOUR_BITS = { runsWith: 'avx512f' };
const FP8_CACHE = { loadsWith: 'avx512f' };
/** Without it, sums of large int8 codes come out some 3% wrong, which a random model does not survive. */
const EXACT_INT8 = { runsWith: 'avx512_vnni' };
const EXPERTS = { loadsWith: 'amx_tile' };

const auto = (bits, menu) => [
  '--method',
  'auto',
  '--effort',
  'quick',
  '--bits',
  bits,
  '--set',
  `menu=${menu}`,
];
const override = (pattern, format) => ['--set', `overrides=${JSON.stringify([{ pattern, format }])}`];

const W8A8 = ['--format', 'int8', '--activations', 'int8'];
const FP8 = ['--format', 'fp8', '--activations', 'fp8'];
const MIXED_W4 = auto('4.3', 'int4:block=128 int4:block=32');
const KEEP_EXPERTS = override('.experts.', 'keep');

export const VLLM_CASES = [
  { name: 'W8A8', model: 'dense', flags: W8A8 },
  // The plan must keep q_proj and v_proj with it.
  { name: 'W8A8, a k_proj kept', model: 'dense', flags: [...W8A8, ...override('layers.2.*k_proj', 'keep')] },
  { name: 'unquantized', model: 'dense', flags: ['--format', 'bf16'] },
  { name: 'FP8', model: 'dense', flags: FP8 },
  { name: 'FP8 with its cache', model: 'dense', flags: [...FP8, '--kv', 'fp8'], ...FP8_CACHE },
  { name: 'int4', model: 'dense', flags: [], ...FOUR_BITS },
  { name: 'int4, mixed by auto', model: 'dense', flags: MIXED_W4, isMixed: true, ...FOUR_BITS },

  { name: 'FP8, experts kept', model: 'moe', flags: [...FP8, ...KEEP_EXPERTS] },
  { name: 'unquantized', model: 'moe', flags: ['--format', 'bf16'] },
  { name: 'W8A8, experts kept', model: 'moe', flags: [...W8A8, ...KEEP_EXPERTS], ...EXACT_INT8 },
  {
    name: 'int4, experts kept, mixed by auto',
    model: 'moe',
    flags: [...MIXED_W4, ...KEEP_EXPERTS],
    isMixed: true,
    ...FOUR_BITS,
  },
  { name: 'W8A8', model: 'moe', flags: W8A8, ...EXPERTS },
  { name: 'int4', model: 'moe', flags: [], ...EXPERTS },
  { name: 'int4, mixed by auto', model: 'moe', flags: MIXED_W4, isMixed: true, ...EXPERTS },
];
