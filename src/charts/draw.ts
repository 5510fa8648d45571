/** The table of charts. */

import type { Drawing } from '../protocol/drawings';
import { drawCurves } from './curves';
import { drawHistogram } from './histogram';
import { drawMatrix } from './matrix';
import { drawMap } from './model-map';
import { drawBlock } from './number-line';
import { paretoFront } from './pareto';
import { drawSizeCurve } from './size-curve';
import type { Surface } from './surface';
import { drawTensor } from './tensor';
import { drawTradeoff } from './tradeoff';

export function draw(surface: Surface, drawing: Drawing): void {
  switch (drawing.kind) {
    case 'curves':
      return drawCurves(surface, drawing);
    case 'heatmap':
      return drawMatrix(surface, drawing);
    case 'tradeoff':
      return drawTradeoff(surface, drawing);
    case 'size-curve':
      return drawSizeCurve(surface, drawing);
    case 'map':
      return void drawMap(surface, drawing);
    case 'tensor':
      return drawTensor(surface, drawing);
    case 'histogram':
      return drawHistogram(surface, drawing);
    case 'block':
      return drawBlock(surface, drawing);
  }
}

/** For those who cannot see it. */
export function describeDrawing(drawing: Drawing): string {
  const { kind, title } = drawing;
  if (kind === 'curves') return `${title}: ${drawing.y.label} against ${drawing.x.label}`;
  if (kind === 'heatmap') return `${title}: by ${drawing.y.label} and ${drawing.x.label}`;
  if (kind === 'size-curve') return `${title}: ${drawing.marks.map(({ label }) => label).join('; ')}`;
  if (kind !== 'tradeoff') return title;
  const front = paretoFront(drawing.points).map(({ label }) => label);
  return `${title}. On the Pareto front: ${front.join(', ')}`;
}
