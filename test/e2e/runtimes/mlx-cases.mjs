const MIXED = ['--method', 'auto', '--effort', 'quick', '--bits', '4'];

export const MLX_CASES = [
  { name: 'uint4', model: 'dense', flags: [] },
  { name: 'mixed by auto', model: 'dense', flags: MIXED, isMixed: true },
  { name: 'uint3 by awq', model: 'dense', flags: ['--method', 'awq', '--format', 'uint3'] },
  { name: 'int4 by gptq', model: 'dense', flags: ['--method', 'gptq', '--format', 'int4'] },
  { name: 'mxfp4', model: 'dense', flags: ['--format', 'mxfp4'] },
  { name: 'mxfp8', model: 'dense', flags: ['--format', 'mxfp8'] },
  { name: 'nvfp4', model: 'dense', flags: ['--format', 'nvfp4'] },

  { name: 'uint4', model: 'moe', flags: [] },
  { name: 'mixed by auto', model: 'moe', flags: MIXED, isMixed: true },
  { name: 'mxfp4', model: 'moe', flags: ['--format', 'mxfp4'] },
];
