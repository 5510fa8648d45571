/** KL against true bits for the families of formats, as the chart of docs/formats.md. */

import { writeFileSync } from 'node:fs';
import path from 'node:path';

import { chart } from './chart.mjs';
import { quantlens, showRow, timed, withError } from './measure.mjs';

const WIDTHS = [3, 4, 5];

const FAMILIES = [
  ['Integers, blocks of 64', '#3b82d6', (bits) => `uint${bits}:block=64`],
  ['Student-t, blocks of 64', '#d97a2b', (bits) => `student${bits}`],
  [
    'Student-t, one scale and outliers',
    '#9a6fd0',
    (bits) => `student${bits}:scaling=rms,block=tensor,outliers=0.001`,
  ],
  ['Entropy-coded grid', '#2f9e5f', (bits) => `grid${bits}.25`],
];

export async function families({ model, text, folder }) {
  const curves = [];
  for (const [name, colour, formatAt] of FAMILIES) {
    const formats = WIDTHS.flatMap((bits) => ['--format', formatAt(bits)]);
    const { stdout } = await timed(
      quantlens('compare', model, ...formats, '--text', ...(text ? [text] : []), '--json'),
    );
    const points = JSON.parse(stdout).candidates;
    for (const point of points) showRow(point.name, point.bitsPerWeight.toFixed(2), withError(point));
    curves.push({ name, colour, points });
  }
  writeFileSync(
    path.join(folder, 'families.svg'),
    chart(curves, (point) => point.bitsPerWeight, 'True bits per weight'),
  );
  console.log('  With --keep, that folder has the chart as families.svg.');
}
