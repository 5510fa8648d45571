import { packedFolder } from './folder/writer';
import type { Runtime } from './runtime';

export const quantlens: Runtime = {
  name: 'quantlens',
  title: 'Quantlens',
  label: 'Only in Quantlens',
  description: 'Any format, to study and compare; it can be dequantized for other runtimes',
  writer: packedFolder,
  formats:
    `uint4 int4 nvfp4 mxfp4 fp8 int8 nf4 uint2 uint3 uint5 uint6 mxfp6 mxfp8 mxint4 mxint8 student4 grid4`.split(
      ' ',
    ),
  defaultFormat: () => 'uint4',
  command: (out) => ['quantlens', 'inspect', out],
  layout: 'quantlens',
  otherLayouts: 'any',
  limits: [],
};
