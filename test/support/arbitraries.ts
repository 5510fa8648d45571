import fc from 'fast-check';

const widths = [2, 3, 4, 5, 6, 7, 8];
const elements = [
  ...widths.flatMap((bits) => [`int${bits}`, `uint${bits}`, `mxint${bits}`]),
  'nf4',
  'e2m1',
  'e3m0',
  'e3m2',
  'e4m3',
  'e5m2',
  'e4m6',
];

/** The name of any valid format whose blocks divide 16. */
export const formats = fc
  .record({
    element: fc.constantFrom(...elements),
    block: fc.constantFrom('8', '16', 'row', 'tensor', '4x4', '5x7'),
    scaling: fc.constantFrom('absmax', 'signmax', 'rms'),
    scale: fc.constantFrom('f32', 'f16', 'bf16', 'e4m3', 'e8m0', 'e8m0,rule=midpoint', 'e8m0,rule=ceil'),
  })
  .filter(({ scaling, scale }) => scaling !== 'signmax' || !scale.startsWith('e8m0'))
  .map(
    ({ element, block, scaling, scale }) =>
      `${element}:block=${block},scaling=${element.startsWith('uint') ? 'minmax' : scaling},scale=${scale}`,
  );
