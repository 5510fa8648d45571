/** The legend of a colour scale. */

import { axisBottom, range } from 'd3';

import type { ColourScale, Notation } from '../protocol/drawings';
import { addAxis } from './axes';
import { positions, ramp } from './colours';
import { NOTATIONS } from './numbers';
import type { Surface } from './surface';

const SIDE = 22;
const BAR_HEIGHT = 8;
const SLICES = 64;

export function drawRamp(surface: Surface, scale: ColourScale, notation: Notation = 'rough'): void {
  const { low, high } = scale;
  const [plot, width] = [surface.plot({ left: SIDE, top: 2 }), surface.width - 2 * SIDE];
  const colour = ramp(scale, surface.theme);
  plot
    .selectAll('rect')
    .data(range(SLICES))
    .join('rect')
    .attr('x', (slice) => (slice * width) / SLICES)
    .attr('width', width / SLICES + 0.5)
    .attr('height', BAR_HEIGHT)
    .attr('fill', (slice) => colour(low === high ? 0.5 : slice / (SLICES - 1)));
  // Evenly spaced ticks show by their values how the scale bends.
  const x = positions(scale).range([0, width]);
  const shares = low === high ? [0.5] : width > 200 ? [0, 0.25, 0.5, 0.75, 1] : [0, 0.5, 1];
  const tidy = (value: number): number => (Math.abs(value) < 1e-9 * (high - low) ? 0 : value);
  const axis = axisBottom(x)
    .tickValues(shares.map((share) => tidy(x.invert(share * width))))
    .tickFormat((value) => NOTATIONS[notation](value.valueOf()));
  addAxis(plot, axis, BAR_HEIGHT).select('.domain').remove();
}
