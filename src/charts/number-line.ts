import { axisBottom, extent, scaleLinear } from 'd3';

import type { BlockDrawing } from '../protocol/drawings';
import { addAxis, addLabel } from './axes';
import { significant } from './numbers';
import { inside, type Surface } from './surface';
import { FRAME } from './tensor';

const MARGIN = { ...FRAME, top: 10 };

/** One block on its format's number line: each weight, and the level that it went to. */
export function drawBlock(surface: Surface, { block }: BlockDrawing): void {
  const { levels, values, originals, index } = block;
  const { width, height } = inside(surface, MARGIN);
  const [low = 0, high = 0] = extent([...levels, ...values, ...(originals ?? [])].filter(Number.isFinite));
  const x = scaleLinear([low, high], [8, width]);
  const [above, below] = [0, height - 8];
  const plot = surface.plot(MARGIN);

  plot
    .append('path')
    .attr('class', 'codepoints')
    .attr('d', levels.map((level) => `M${x(level)},${below - 6}V${height}`).join(''));
  const addWeight = (value: number, original: number | undefined, kind: string): void => {
    if (!Number.isFinite(value + (original ?? 0))) return;
    const mark = plot.append('g').attr('class', kind);
    mark.append('circle').attr('cx', x(value)).attr('cy', below).attr('r', 2.5);
    if (original === undefined) return;
    mark.append('path').attr('d', `M${x(original)},${above}L${x(value)},${below}`);
    mark.append('circle').attr('cx', x(original)).attr('cy', above).attr('r', 2.5);
  };
  values.forEach((value, place) => addWeight(value, originals?.[place], 'weight'));
  addWeight(values[index] ?? NaN, originals?.[index], 'weight picked');

  if (originals) addLabel(plot, 'original', 0, above + 3, 'end');
  addLabel(plot, 'stored', 0, below + 3, 'end');
  addAxis(
    plot,
    axisBottom(x)
      .ticks(width / 70)
      .tickFormat((value) => significant(value.valueOf())),
    height,
  );
}
