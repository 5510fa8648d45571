import { area, axisBottom, axisLeft, curveStepAfter, format, max, scaleLinear, scaleLog } from 'd3';

import type { HistogramDrawing } from '../protocol/drawings';
import { addAxis } from './axes';
import { significant } from './numbers';
import { inside, type Surface } from './surface';
import { FRAME } from './tensor';

const MARGIN = { ...FRAME, top: 6 };

/** Counts are on a log scale, where a few outliers show beside millions of ordinary weights. */
export function drawHistogram(surface: Surface, drawing: HistogramDrawing): void {
  const {
    histogram: { low, high, counts },
    codepoints = [],
  } = drawing;
  const { width, height } = inside(surface, MARGIN);
  const x = scaleLinear([low, high], [0, width]);
  const y = scaleLog([0.5, Math.max(10, max(counts) ?? 0)], [height, 0]).clamp(true);
  const plot = surface.plot(MARGIN);

  const bars = area<number>()
    .curve(curveStepAfter)
    .x((_, bin) => (bin * width) / counts.length)
    .y0(height)
    .y1((count) => y(count || 0.5));
  plot
    .append('path')
    .attr('class', 'bars')
    .attr('d', bars([...counts, 0]));
  const rules = codepoints.map(
    (level) => `M${x(level)},${codepoints.length > 32 ? height - 8 : 0}V${height}`,
  );
  plot.append('path').attr('class', 'codepoints').attr('d', rules.join(''));

  const decades = [1, 1e2, 1e4, 1e6, 1e8].filter((count) => y(count) > 0);
  addAxis(plot, axisLeft(y).tickValues(decades).tickFormat(format('~s')));
  addAxis(
    plot,
    axisBottom(x)
      .ticks(width / 60)
      .tickFormat((value) => significant(value.valueOf())),
    height,
  );
}
