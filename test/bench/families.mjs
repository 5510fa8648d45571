/** KL against true bits for the families of formats, as the chart of docs/formats.md. */

import { writeFileSync } from 'node:fs';
import path from 'node:path';

import { extent, line, scaleLinear, scaleLog } from 'd3';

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
  writeFileSync(path.join(folder, 'families.svg'), chart(curves));
  console.log('  With --keep, that folder has the chart as families.svg.');
}

/** Its grey reads on a light page and on a dark one. */
function chart(curves) {
  const all = curves.flatMap(({ points }) => points);
  const [[left, right], [low, high]] = [
    extent(all, (point) => point.bitsPerWeight),
    extent(all, (point) => point.kl),
  ];
  const [x, y] = [
    scaleLinear([left - 0.1, right + 0.1], [56, 620]),
    scaleLog([low / 1.3, high * 1.3], [320, 28]),
  ];
  const label = (words, across, down, anchor, fill = '#808890') =>
    `<text x="${across}" y="${down}" text-anchor="${anchor}" fill="${fill}">${words}</text>`;
  const at = ({ bitsPerWeight, kl }) => [Math.round(x(bitsPerWeight)), Math.round(y(kl))];
  const marks = [
    ...y
      .ticks()
      .filter((tick) => /^[13]e/.test(tick.toExponential()))
      .flatMap((tick) => [
        `<path d="M56,${Math.round(y(tick))}H620" stroke="#808890" stroke-opacity="0.25"/>`,
        label(tick, 48, Math.round(y(tick)) + 4, 'end'),
      ]),
    ...x.ticks(6).map((tick) => label(tick, Math.round(x(tick)), 338, 'middle')),
    label('↑ KL (nats per token)', 8, 14, 'start'),
    label('True bits per weight →', 620, 358, 'end'),
    ...curves.flatMap(({ name, colour, points }, index) => [
      `<path d="${line()(points.map(at))}" fill="none" stroke="${colour}" stroke-width="2"/>`,
      ...points.map(at).map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="3.5" fill="${colour}"/>`),
      label(name, 620, 16 + 18 * index, 'end', colour),
    ]),
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 366" width="640" font-family="sans-serif" font-size="13">\n${marks.join('\n')}\n</svg>\n`;
}
