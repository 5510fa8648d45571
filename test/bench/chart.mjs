/** KL against some figure, as a picture for the manual. */

import { createRequire } from 'node:module';

import { extent, line, scaleLinear, scaleLog } from 'd3';

import { bundle } from './running.mjs';

/** Its grey reads on a light page and on a dark one. */
export function chart(curves, across, acrossLabel) {
  const all = curves.flatMap(({ points }) => points);
  const [[left, right], [low, high]] = [extent(all, across), extent(all, (point) => point.kl)];
  const [x, y] = [
    scaleLinear([left - (right - left) / 25, right + (right - left) / 25], [56, 620]),
    scaleLog([low / 1.3, high * 1.3], [320, 28]),
  ];
  const label = (words, at, down, anchor, fill = '#808890') =>
    `<text x="${at}" y="${down}" text-anchor="${anchor}" fill="${fill}">${words}</text>`;
  const place = (point) => [Math.round(x(across(point))), Math.round(y(point.kl))];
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
    label(`${acrossLabel} →`, 620, 358, 'end'),
    ...curves.flatMap(({ name, colour, points }, index) => [
      `<path d="${line()(points.map(place))}" fill="none" stroke="${colour}" stroke-width="2"/>`,
      ...points.map(place).map(([cx, cy]) => `<circle cx="${cx}" cy="${cy}" r="3.5" fill="${colour}"/>`),
      label(name, 620, 16 + 18 * index, 'end', colour),
    ]),
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 366" width="640" font-family="sans-serif" font-size="13">\n${marks.join('\n')}\n</svg>\n`;
}

/** The Marketplace shows no SVG in a README. */
export async function toPng(svg) {
  const images = createRequire(import.meta.url)(await bundle('src/engine/exports/images.ts'));
  return images.toPng(svg, 1.25);
}
